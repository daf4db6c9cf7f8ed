// The stages that drop or hold the measured flow's packets without being a link.
#pragma once
#include "core.h"

namespace model {

// Drops each data packet with probability `share`.
class Loss : public Stage {
 public:
  Loss(World& world, const Settings& s)
      : Stage(world), share_(s["share"]), lost_(world.report["lost_packets"]) {}
  void Accept(Frame frame) override {
    if (frame.Measured() && world.Uniform() < share_) lost_++;
    else next(std::move(frame));
  }

 private:
  const double share_;
  double& lost_;
};

// A token bucket of `burst` bytes that drops data beyond bps, counted at the IP layer.
class Policer : public Stage {
 public:
  Policer(World& world, const Settings& s)
      : Stage(world),
        bps_(s["bps"]),
        depth_(s["burst"]),
        tokens_(depth_),
        policed_(world.report["policed_packets"]) {}
  void Accept(Frame frame) override {
    if (frame.Measured()) {
      tokens_ = std::min(depth_, tokens_ + (world.now - filledAt_) * bps_ / 8);
      filledAt_ = world.now;
      if (tokens_ < frame.bytes) return void(policed_++);
      tokens_ -= frame.bytes;
    }
    next(std::move(frame));
  }

 private:
  const double bps_, depth_;
  double tokens_, filledAt_ = 0;
  double& policed_;
};

// A NIC that interrupts `period` seconds after a first packet or, with throttle=1, at once but
// at most once a period. The host then takes `gap` seconds over each packet.
class Coalescer : public Stage {
 public:
  Coalescer(World& world, const Settings& s)
      : Stage(world), period_(s["period"]), gap_(s["gap"]), throttle_(s["throttle"]) {}
  void Accept(Frame frame) override {
    if (world.now > interrupt_)
      interrupt_ = throttle_ ? std::max(world.now, interrupt_ + period_) : world.now + period_;
    handled_ = std::max(handled_, interrupt_) + gap_;
    ReleaseAt(handled_, std::move(frame));
  }

 private:
  const double period_, gap_;
  const bool throttle_;
  double interrupt_ = -INFINITY, handled_ = 0;
};

// A cable modem's ACK filter: packets wait `period` seconds for a grant, and meanwhile a newer
// plain ACK replaces an older one. Duplicate ACKs and those with SACK blocks are kept.
class AckThinner : public Stage {
 public:
  AckThinner(World& world, const Settings& s) : Stage(world), period_(s["period"]) {}
  void Accept(Frame frame) override {
    if (waiting_.empty()) world.At(world.now + period_, [this] { Grant(); });
    else if (frame.plainAck && waiting_.back().plainAck && frame.ack != waiting_.back().ack)
      waiting_.pop_back();
    waiting_.push_back(std::move(frame));
  }

 private:
  void Grant() {
    for (Frame& frame : waiting_) next(std::move(frame));
    waiting_.clear();
  }
  const double period_;
  std::vector<Frame> waiting_;
};

}  // namespace model
