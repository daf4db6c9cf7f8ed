// A link's buffer: drop-tail, CoDel (RFC 8289), deficit round robin, or both as in RFC 8290.
#pragma once
#include <optional>

#include "core.h"

namespace model {

// Settings: queue (bytes), fair (0 or 1), codel_target and codel_interval (seconds; 0 for none).
class Queue {
 public:
  explicit Queue(const Settings& s)
      : limit_(s["queue"]),
        target_(s.Or("codel_target", 0)),
        interval_(s.Or("codel_interval", 0)),
        fair_(s.Or("fair", 0)) {}

  bool Empty() const { return bytes_ == 0; }

  // A SYN always fits: a lost one would only postpone the whole flow.
  void Push(Frame frame, double now) {
    if (!fair_ && !frame.syn && bytes_ + frame.bytes > limit_) return;
    Lane& lane = lanes_[fair_ ? frame.flow : 0];
    frame.queuedAt = now;
    lane.bytes += frame.bytes, bytes_ += frame.bytes;
    lane.frames.push_back(std::move(frame));
    if (!fair_) return;
    if (!lane.listed) lane.listed = true, lane.deficit = QUANTUM, fresh_.push_back(&lane);
    while (bytes_ > limit_) Take(Fattest());
  }

  std::optional<Frame> Pop(double now) {
    if (!fair_) return Serve(lanes_[0], now);
    while (!fresh_.empty() || !old_.empty()) {
      auto& list = fresh_.empty() ? old_ : fresh_;
      Lane* lane = list.front();
      bool spent = lane->deficit <= 0;
      if (spent) lane->deficit += QUANTUM;
      else if (auto frame = Serve(*lane, now)) return lane->deficit -= frame->bytes, frame;
      list.pop_front();
      if (spent || &list == &fresh_) old_.push_back(lane);
      else lane->listed = false;
    }
    return std::nullopt;
  }

 private:
  static constexpr int QUANTUM = 1514;
  struct Lane {
    std::deque<Frame> frames;
    int bytes = 0, deficit = 0, drops = 0;
    bool listed = false, dropping = false;
    double aboveSince = INFINITY, nextDrop = 0;
  };

  Frame Take(Lane& lane) {
    Frame frame = std::move(lane.frames.front());
    lane.frames.pop_front();
    lane.bytes -= frame.bytes, bytes_ -= frame.bytes;
    return frame;
  }

  Lane& Fattest() {
    auto thinner = [](auto& a, auto& b) { return a.second.bytes < b.second.bytes; };
    return std::max_element(lanes_.begin(), lanes_.end(), thinner)->second;
  }

  std::optional<Frame> Serve(Lane& lane, double now) {
    while (!lane.frames.empty()) {
      Frame frame = Take(lane);
      if (target_ == 0 || !CodelDrops(lane, now - frame.queuedAt, now) || frame.syn) return frame;
    }
    return std::nullopt;
  }

  bool CodelDrops(Lane& lane, double waited, double now) {
    if (waited < target_ || lane.frames.empty()) {
      lane.aboveSince = INFINITY, lane.dropping = false;
      return false;
    }
    lane.aboveSince = std::min(lane.aboveSince, now);
    if (now < (lane.dropping ? lane.nextDrop : lane.aboveSince + interval_)) return false;
    if (!lane.dropping) {  // resume near the last drop rate if that was recent
      lane.drops = now - lane.nextDrop < 16 * interval_ ? std::max(lane.drops - 3, 0) : 0;
      lane.dropping = true, lane.nextDrop = now;
    }
    lane.nextDrop += interval_ / std::sqrt(++lane.drops);
    return true;
  }

  const double limit_, target_, interval_;
  const bool fair_;
  int bytes_ = 0;
  std::map<int, Lane> lanes_;
  std::deque<Lane*> fresh_, old_;
};

}  // namespace model
