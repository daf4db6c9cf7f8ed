// The path model of model/pipeline.h between two TUN devices, in real time.
//   effects_wire SECONDS SEED NETNS_A NETNS_B FORWARD_STAGES REVERSE_STAGES
// It carries only the lab's ports. Like wire.c it spins on one core. After SECONDS, or on SIGTERM,
// it prints the model's counts as JSON, with the share of packets that it delivered late.
#include <csignal>

#include "model/pipeline.h"
#include "../hosts/tun.h"

static const int MAX_PACKET = 9000;
static const double LATE_S = 100e-6;
static volatile sig_atomic_t stopping = 0;

class Direction {
 public:
  double delivered = 0, late = 0;

  Direction(const char* stages, uint64_t seed, model::Report& report, int in, int out)
      : pipeline_(stages, seed, report, INFINITY), in_(in), out_(out) {
    pipeline_.onExit = [this](double due, const model::Frame& frame) {
      inFlight_.emplace(due, frame.packet);
    };
  }

  // Deliver one packet if any is due, or else admit one.
  void Poll(double time) {
    pipeline_.Advance(time);
    if (!inFlight_.empty() && inFlight_.begin()->first <= time) {
      auto& [due, packet] = *inFlight_.begin();
      if (write(out_, packet->bytes.data(), packet->bytes.size()) < 0) perror("effects_wire: write");
      delivered++, late += time - due > LATE_S;
      inFlight_.erase(inFlight_.begin());
      return;
    }
    uint8_t bytes[MAX_PACKET];
    int size = read(in_, bytes, sizeof bytes);
    if (size <= 0) return;
    auto packet = std::make_shared<model::Packet>();
    packet->bytes.assign(bytes, bytes + size);
    if (auto frame = model::Classify(packet, size)) pipeline_.Enter(time, std::move(*frame));
  }

 private:
  model::Pipeline pipeline_;
  const int in_, out_;
  std::multimap<double, std::shared_ptr<model::Packet>> inFlight_;
};

int main(int argc, char** argv) {
  if (argc != 7)
    return fputs("effects_wire SECONDS SEED NETNS_A NETNS_B FORWARD REVERSE\n", stderr), 2;
  signal(SIGTERM, [](int) { stopping = 1; });
  model::Report report;
  int a = open_tun(argv[3]), b = open_tun(argv[4]);
  uint64_t seed = atol(argv[2]) * 2;
  Direction forward(argv[5], seed, report, a, b), reverse(argv[6], seed + 1, report, b, a);
  puts("ready"), fflush(stdout);
  for (double start = now(), seconds = atof(argv[1]); !stopping && now() - start < seconds;)
    forward.Poll(now() - start), reverse.Poll(now() - start);
  report["late_share"] = forward.late / std::max(forward.delivered, 1.0);
  puts(model::Json(report).c_str());
}
