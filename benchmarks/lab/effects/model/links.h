// The stages that queue frames and set a rate: wired links, radios and shapers.
// Each takes a Queue's settings, bps, and overhead (a frame's bytes beyond its IP size).
#pragma once
#include "queue.h"

namespace model {

class Server : public Stage {
 public:
  Server(World& world, const Settings& s)
      : Stage(world), queue(s), bps(s["bps"]), overhead_(s.Or("overhead", 0)) {}
  void Accept(Frame frame) override {
    queue.Push(std::move(frame), world.now);
    if (!busy) busy = true, Serve();
  }

 protected:
  Queue queue;
  double bps;
  bool busy = false;

  // Start on the queue's next frame, or clear `busy`.
  virtual void Serve() = 0;
  void ServeAt(double time) { world.At(time, [this] { Serve(); }); }
  double Bits(const Frame& frame) const { return (frame.bytes + overhead_) * 8; }

 private:
  const double overhead_;
};

// A server that takes time over each frame. With narrow=1 it counts the measured flow's packets
// that directly follow another: the pairs that carry its rate.
class Transmitter : public Server {
 public:
  Transmitter(World& world, const Settings& s) : Server(world, s) {
    if (s.Or("narrow", 0)) backToBack_ = &world.report["back_to_back"];
  }

 protected:
  void Send(Frame frame, double arrival) {
    if (backToBack_ && afterMeasured_ && frame.Measured()) ++*backToBack_;
    afterMeasured_ = frame.Measured();
    if (frame.packet || --frame.linksLeft > 0) ReleaseAt(arrival, std::move(frame));
  }
  void Pause() { afterMeasured_ = false; }

 private:
  double* backToBack_ = nullptr;
  bool afterMeasured_ = false;
};

// Store and forward. The rate becomes step_bps after step_after packets of the measured flow.
class Link : public Transmitter {
 public:
  Link(World& world, const Settings& s)
      : Transmitter(world, s), stepBps_(s.Or("step_bps", 0)), stepAfter_(s.Or("step_after", -1)) {}

 private:
  void Serve() override {
    auto frame = queue.Pop(world.now);
    if (!frame) return busy = false, Pause();
    if (frame->Measured() && sent_++ == stepAfter_) {
      bps = stepBps_;
      world.report["step_time"] = world.now + frame->shift;
    }
    double done = world.now + Bits(*frame) / bps;
    Send(std::move(*frame), done);
    ServeAt(done);
  }
  const double stepBps_;
  const int stepAfter_;
  int sent_ = 0;
};

// Waits for the medium (`access` seconds on average), then sends up to `aggregate` bytes at bps.
// With batch=1 the frames of an aggregate all arrive at its end.
class Radio : public Transmitter {
 public:
  Radio(World& world, const Settings& s)
      : Transmitter(world, s), access_(s["access"]), limit_(s["aggregate"]), batch_(s["batch"]) {}

 private:
  static constexpr double FIXED_SHARE = 0.4;  // preamble and spacing; the rest is contention

  void Serve() override {
    Pause();
    if (!(busy = !queue.Empty())) return;
    double wait = access_ * FIXED_SHARE + world.Exponential(access_ * (1 - FIXED_SHARE));
    world.At(world.now + wait, [this] { SendAggregate(); });
  }
  void SendAggregate() {
    std::vector<std::pair<Frame, double>> aggregate;
    double done = world.now;
    for (int bytes = 0; bytes < limit_;) {
      auto frame = queue.Pop(world.now);
      if (!frame) break;
      bytes += frame->bytes, done += Bits(*frame) / bps;
      aggregate.emplace_back(std::move(*frame), done);
    }
    for (auto& [frame, received] : aggregate) Send(std::move(frame), batch_ ? done : received);
    ServeAt(done);
  }
  const double access_, limit_;
  const bool batch_;
};

// A token bucket of `burst` bytes that delays frames. With a `tick`, tokens come once a tick, and
// the bucket must hold a tick's worth and a frame, or the rate falls short of bps. With debt=1 a
// frame leaves as soon as the bucket is not in debt, as in htb. It wakes `lag` late on average.
class Shaper : public Server {
 public:
  Shaper(World& world, const Settings& s)
      : Server(world, s),
        depth_(s["burst"] * 8),
        tick_(s["tick"]),
        lag_(s.Or("lag", 0)),
        debt_(s.Or("debt", 0)),
        tokens_(depth_),
        shaped_(world.report["shaped_packets"]) {}

 private:
  static constexpr double SLACK_BITS = 0.1, SLACK_TICKS = 1e-6;  // against rounding

  void Serve() override {
    double time = tick_ ? std::floor(world.now / tick_ + SLACK_TICKS) * tick_ : world.now;
    tokens_ = std::min(depth_, tokens_ + (time - filledAt_) * bps);
    filledAt_ = time;
    while (head_ || (head_ = queue.Pop(world.now))) {
      double missing = (debt_ ? 0 : Bits(*head_)) - tokens_;
      if (missing > SLACK_BITS) {
        double late = lag_ ? 2 * lag_ * world.Uniform() : 0;
        return ServeAt(time + (tick_ ? tick_ : missing / bps) + late);
      }
      tokens_ -= Bits(*head_);
      shaped_ += head_->Measured() && head_->queuedAt < world.now;
      next(std::move(*head_));
      head_.reset();
    }
    busy = false;
  }
  const double depth_, tick_, lag_;
  const bool debt_;
  double tokens_, filledAt_ = 0;
  double& shaped_;
  std::optional<Frame> head_;
};

}  // namespace model
