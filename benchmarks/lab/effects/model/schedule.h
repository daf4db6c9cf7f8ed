// The stages whose rate or delay follows a timetable.
#pragma once
#include <fstream>

#include "links.h"

namespace model {

// A link that follows `file`, in which each line is a time and the bytes that may have left by then.
// With fluid=1 the bytes between two lines leave evenly. Otherwise they are a grant: they leave
// together, at the later time. What an empty queue leaves unused is lost, and after the last
// line nothing leaves. It takes a Queue's settings.
class ScheduledLink : public Stage {
 public:
  ScheduledLink(World& world, const Settings& s) : Stage(world), queue_(s), fluid_(s["fluid"]) {
    std::ifstream lines(s.values.at("file"));
    for (double time, bytes; lines >> time >> bytes;)
      times_.push_back(time), totals_.push_back(bytes);
    if (times_.empty()) throw std::invalid_argument("no schedule in " + s.values.at("file"));
  }
  void Accept(Frame frame) override {
    queue_.Push(std::move(frame), world.now);
    if (busy_) return;
    spent_ = std::max(spent_, TotalAt(world.now));
    Serve();
  }

 private:
  void Serve() {
    auto frame = queue_.Pop(world.now);
    if (!(busy_ = frame.has_value())) return;
    spent_ += frame->bytes;
    if (spent_ > totals_.back()) return;
    double done = TimeOf(spent_);
    if (frame->packet || --frame->linksLeft > 0) ReleaseAt(done, std::move(*frame));
    world.At(done, [this] { Serve(); });
  }
  double TotalAt(double time) const {
    size_t k = std::upper_bound(times_.begin(), times_.end(), time) - times_.begin();
    if (k == 0) return 0;
    return fluid_ && k < times_.size() ? Between(times_, totals_, k, time) : totals_[k - 1];
  }
  double TimeOf(double total) const {
    size_t k = std::lower_bound(totals_.begin(), totals_.end(), total) - totals_.begin();
    return fluid_ && k > 0 ? Between(totals_, times_, k, total) : times_[k];
  }
  static double Between(const std::vector<double>& x, const std::vector<double>& y, size_t k,
                        double at) {
    return y[k - 1] + (y[k] - y[k - 1]) * (at - x[k - 1]) / (x[k] - x[k - 1]);
  }

  Queue queue_;
  const bool fluid_;
  std::vector<double> times_, totals_;
  double spent_ = 0;
  bool busy_ = false;
};

// Holds each frame for seconds[k] from times[k] on, and never reorders. The first time is 0.
class Detour : public Stage {
 public:
  Detour(World& world, const Settings& s)
      : Stage(world), times_(s.List("times")), seconds_(s.List("seconds")) {}
  void Accept(Frame frame) override {
    size_t k = std::upper_bound(times_.begin(), times_.end(), world.now) - times_.begin() - 1;
    released_ = std::max(released_, world.now + seconds_[k]);
    ReleaseAt(released_, std::move(frame));
  }

 private:
  const std::vector<double> times_, seconds_;
  double released_ = 0;
};

}  // namespace model
