// Cross traffic that does not react to loss or delay.
#pragma once
#include "core.h"

namespace model {

// Adds `bps` (with `overhead` bytes a frame) that crosses the next `links` links, from `sources`
// flows. A size is uniform between smallest[k] and largest[k], with probability shares[k].
// With duty=1 arrivals are Poisson; otherwise each source is on for that share of the time, in
// Pareto periods of `train` packets on average. With `from` and `until` it runs only between them.
class Cross : public Stage {
 public:
  Cross(World& world, const Settings& s, int firstFlow)
      : Stage(world),
        smallest_(s.List("smallest")),
        largest_(s.List("largest")),
        shares_(s.List("shares")),
        duty_(s["duty"]),
        train_(s["train"]),
        until_(s.Or("until", INFINITY)),
        links_(s["links"]),
        sources_(s["sources"]) {
    double meanBytes = s["overhead"];
    for (size_t k = 0; k < shares_.size(); k++)
      meanBytes += shares_[k] * (smallest_[k] + largest_[k]) / 2;
    meanGap_ = meanBytes * 8 * sources_.size() / s["bps"];
    for (Source& source : sources_) {
      source.flow = firstFlow++;
      source.peakGap = meanGap_ * duty_ * (0.9 + 0.2 * world.Uniform());  // so none keep in step
      Wake(source, s.Or("from", 0));
    }
  }
  void Accept(Frame frame) override { next(std::move(frame)); }

 private:
  static constexpr double PARETO_SHAPE = 1.7;
  struct Source {
    int flow = 0;
    double peakGap = 0, packetsLeft = 0;
  };

  void EmitAt(Source& source, double time) { world.At(time, [this, &source] { Emit(source); }); }
  void Wake(Source& source, double time) {
    EmitAt(source, time + world.Exponential(meanGap_ * (duty_ < 1 ? train_ / 2 : 1)));
  }
  double Pareto(double mean) {
    return mean * (1 - 1 / PARETO_SHAPE) * std::pow(world.Uniform(), -1 / PARETO_SHAPE);
  }
  int Size() {
    size_t k = 0;
    for (double u = world.Uniform(); k + 1 < shares_.size() && (u -= shares_[k]) > 0;) k++;
    return smallest_[k] + world.Uniform() * (largest_[k] - smallest_[k] + 1);
  }
  double Gap(Source& source) {
    if (duty_ >= 1) return world.Exponential(meanGap_);
    double gap = source.peakGap;
    for (source.packetsLeft--; source.packetsLeft < 0; source.packetsLeft += Pareto(train_))
      gap += Pareto(train_ * (meanGap_ - source.peakGap));
    return gap;
  }
  void Emit(Source& source) {
    if (world.now > until_) return;
    if (world.now < world.quietUntil) return Wake(source, world.quietUntil);
    Frame frame;
    frame.bytes = Size(), frame.flow = source.flow, frame.linksLeft = links_;
    next(std::move(frame));
    EmitAt(source, world.now + Gap(source));
  }

  const std::vector<double> smallest_, largest_, shares_;
  const double duty_, train_, until_;
  const int links_;
  std::vector<Source> sources_;
  double meanGap_;
};

}  // namespace model
