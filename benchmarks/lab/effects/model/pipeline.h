// One direction of a path: a chain of stages, built from their settings joined by semicolons.
// The caller supplies the time, so the same model serves a simulator and a real-time wire.
#pragma once
#include <stdexcept>

#include "cross.h"
#include "effects.h"
#include "links.h"
#include "schedule.h"

namespace model {

// Read what the stages need from a packet's headers. Nothing for a packet of no lab flow.
inline std::optional<Frame> Classify(std::shared_ptr<Packet> packet, int ipBytes) {
  const int TCP = 6, UDP = 17, SYN = 0x02, ACK = 0x10, HEADER_WITH_TIMESTAMPS = 32;
  const uint8_t* ip = packet->bytes.data();
  bool v6 = ip[0] >> 4 == 6;
  int protocol = ip[v6 ? 6 : 9], ipHeader = v6 ? 40 : (ip[0] & 15) * 4;
  if (protocol != TCP && protocol != UDP) return std::nullopt;
  if (int(packet->bytes.size()) < ipHeader + (protocol == TCP ? 20 : 8)) return std::nullopt;
  const uint8_t* header = ip + ipHeader;
  Frame frame;
  frame.flow = std::min(header[0] << 8 | header[1], header[2] << 8 | header[3]) - FLOW_PORT;
  if (frame.flow < -MAX_SIBLINGS || frame.flow > MAX_RIVALS) return std::nullopt;
  frame.bytes = ipBytes, frame.data = true;
  if (protocol == TCP) {
    int length = (header[12] >> 4) * 4;
    frame.data = ipBytes > ipHeader + length;
    frame.syn = header[13] & SYN;
    bool sack = length > HEADER_WITH_TIMESTAMPS || (length > 22 && header[22] == 5);
    frame.plainAck = !frame.data && header[13] == ACK && !sack;
    for (int i = 8; i < 12; i++) frame.ack = frame.ack << 8 | header[i];
  }
  frame.packet = std::move(packet);
  return frame;
}

// Besides the stages of the other files:
//   delay:seconds=S          propagation
//   tap:name=N               shows the measured flow and its siblings to onTap
//   join:delays=S,S,...      where rivals enter, through a link of their own (a Link's settings),
//                            each with its whole one-way delay
//   leave                    where they exit
class Pipeline {
 public:
  std::function<void(double due, const Frame&)> onExit;
  std::function<void(const std::string& name, double time, const Frame&)> onTap;

  // Cross traffic runs for `warmUp` seconds before a packet that enters an empty pipeline.
  Pipeline(const std::string& text, uint64_t seed, Report& report, double warmUp)
      : world_(seed, report), warmUp_(warmUp) {
    for (auto& part : Split(text, ';')) stages_.push_back(Make(Settings(part)));
    for (size_t i = 0; i + 1 < stages_.size(); i++)
      stages_[i]->next = [to = stages_[i + 1].get()](Frame f) { to->Accept(std::move(f)); };
    stages_.back()->next = [this](Frame frame) { Exit(frame); };
  }

  void Enter(double time, Frame frame) {
    Advance(time);
    frame.presence = presence_;
    if (frame.flow <= 0) return stages_.front()->Accept(std::move(frame));
    frame.shift = rivalDelays_.at(frame.flow - 1);
    rivalLink_->Accept(std::move(frame));
  }

  void Advance(double time) {
    while (world_.NextEvent() <= time) {
      if (Empty()) world_.quietUntil = time - warmUp_;
      world_.Step();
    }
    world_.now = time;
  }

  // Advance by this time, or a packet may be due before onExit tells of it.
  double Deadline() const {
    double least = delay_;
    for (double delay : rivalDelays_) least = std::min(least, delay);
    return Empty() ? INFINITY : world_.NextEvent() + least;
  }

 private:
  // A stage that looks at each frame, and passes on those for which `keep` is true.
  struct Filter : Stage {
    std::function<bool(Frame&)> keep;
    Filter(World& world, std::function<bool(Frame&)> keep) : Stage(world), keep(keep) {}
    void Accept(Frame frame) override {
      if (keep(frame)) next(std::move(frame));
    }
  };

  bool Empty() const { return presence_.use_count() == 1; }
  void Exit(const Frame& frame) {
    if (frame.packet) onExit(world_.now + frame.shift, frame);
  }

  std::unique_ptr<Stage> Make(const Settings& s) {
    auto filter = [this](auto keep) { return std::make_unique<Filter>(world_, keep); };
    if (s.kind == "link") return std::make_unique<Link>(world_, s);
    if (s.kind == "radio") return std::make_unique<Radio>(world_, s);
    if (s.kind == "scheduled") return std::make_unique<ScheduledLink>(world_, s);
    if (s.kind == "detour") return std::make_unique<Detour>(world_, s);
    if (s.kind == "shaper") return std::make_unique<Shaper>(world_, s);
    if (s.kind == "policer") return std::make_unique<Policer>(world_, s);
    if (s.kind == "loss") return std::make_unique<Loss>(world_, s);
    if (s.kind == "coalescer") return std::make_unique<Coalescer>(world_, s);
    if (s.kind == "thinner") return std::make_unique<AckThinner>(world_, s);
    if (s.kind == "cross") {
      int first = nextFlow_;
      nextFlow_ += s["sources"];
      return std::make_unique<Cross>(world_, s, first);
    }
    if (s.kind == "delay") {
      delay_ += s["seconds"];
      return filter([seconds = s["seconds"]](Frame& f) { return f.shift += seconds, true; });
    }
    if (s.kind == "tap")
      return filter([this, name = s.values.at("name")](Frame& frame) {
        if (frame.flow <= 0 && onTap) onTap(name, world_.now + frame.shift, frame);
        return true;
      });
    if (s.kind == "join") {
      auto junction = filter([](Frame&) { return true; });
      rivalDelays_ = s.List("delays");
      rivalLink_ = std::make_unique<Link>(world_, s);
      rivalLink_->next = [to = junction.get()](Frame frame) { to->Accept(std::move(frame)); };
      return junction;
    }
    if (s.kind == "leave")
      return filter([this](Frame& frame) {
        bool rival = frame.flow > 0 && frame.packet;
        if (rival) Exit(frame);
        return !rival;
      });
    throw std::invalid_argument("unknown stage: " + s.kind);
  }

  World world_;
  const double warmUp_;
  double delay_ = 0;
  int nextFlow_ = MAX_RIVALS + 1;
  std::shared_ptr<int> presence_ = std::make_shared<int>();
  std::vector<std::unique_ptr<Stage>> stages_;
  std::unique_ptr<Stage> rivalLink_;
  std::vector<double> rivalDelays_;
};

}  // namespace model
