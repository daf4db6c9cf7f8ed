// What every stage of the path model shares: frames, the event list and settings.
//
// Propagation takes no time inside the model. A delay stage adds to a frame's `shift` instead,
// and the frame's true time is the model's time plus that shift. This only renames the times at
// each hop, and it leaves the model empty while packets are in flight, so that cross traffic can
// rest on a long path.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <queue>
#include <random>
#include <sstream>
#include <string>
#include <vector>

namespace model {

constexpr int FLOW_PORT = 5001;  // the measured flow; rivals take the ports that follow
constexpr int MAX_RIVALS = 15;
constexpr int MAX_SIBLINGS = 8;  // captured flows on the same path, on the ports before it

// A real IP packet: at least its headers, and how to hand it to the far host.
struct Packet {
  std::vector<uint8_t> bytes;
  std::function<void()> deliver;
};

struct Frame {
  int bytes = 0;
  int flow = 0;       // below 0 are siblings, 0 is the measured flow, then rivals, then cross traffic
  int linksLeft = 0;  // cross traffic ends when this falls to 0
  bool data = false, syn = false, plainAck = false;
  uint32_t ack = 0;
  double shift = 0, queuedAt = 0;
  std::shared_ptr<Packet> packet;  // null for cross traffic
  std::shared_ptr<int> presence;   // its use count tells the pipeline how many packets it holds

  bool Measured() const { return flow <= 0 && data; }
};

// Counts by name, for truth.json.
using Report = std::map<std::string, double>;

inline std::string Json(const Report& report) {
  std::ostringstream out;
  out.precision(17);
  for (auto& [name, value] : report)
    out << (out.tellp() ? ", \"" : "\"") << name << "\": " << value;
  return "{" + out.str() + "}";
}

class World {
 public:
  double now = 0;
  double quietUntil = 0;  // cross traffic before this time can meet no real packet
  Report& report;

  World(uint64_t seed, Report& report) : report(report), random_(seed) {}
  void At(double time, std::function<void()> action) {
    events_.push({std::max(time, now), serial_++, std::move(action)});
  }
  double NextEvent() const { return events_.empty() ? INFINITY : events_.top().time; }
  void Step() {
    Event event = events_.top();
    events_.pop();
    now = event.time;
    event.action();
  }
  double Uniform() { return ((random_() >> 11) + 0.5) / double(1ull << 53); }  // never 0 or 1
  double Exponential(double mean) { return -mean * std::log(Uniform()); }

 private:
  struct Event {
    double time;
    uint64_t serial;
    std::function<void()> action;
    bool operator<(const Event& other) const {
      return time != other.time ? time > other.time : serial > other.serial;
    }
  };
  std::priority_queue<Event> events_;
  std::mt19937_64 random_;
  uint64_t serial_ = 0;
};

inline std::vector<std::string> Split(const std::string& text, char separator) {
  std::vector<std::string> parts;
  std::istringstream in(text);
  for (std::string part; std::getline(in, part, separator);) parts.push_back(part);
  return parts;
}

// One stage as text: "kind:name=value:name=value,value". A missing name throws.
struct Settings {
  std::string kind;
  std::map<std::string, std::string> values;

  explicit Settings(const std::string& text) {
    for (auto& word : Split(text, ':')) {
      size_t equals = word.find('=');
      if (equals == word.npos) kind = word;
      else values[word.substr(0, equals)] = word.substr(equals + 1);
    }
  }
  double operator[](const std::string& name) const { return std::stod(values.at(name)); }
  double Or(const std::string& name, double otherwise) const {
    return values.count(name) ? (*this)[name] : otherwise;
  }
  std::vector<double> List(const std::string& name) const {
    std::vector<double> numbers;
    for (auto& item : Split(values.at(name), ',')) numbers.push_back(std::stod(item));
    return numbers;
  }
};

class Stage {
 public:
  std::function<void(Frame)> next;

  explicit Stage(World& world) : world(world) {}
  virtual ~Stage() = default;
  virtual void Accept(Frame frame) = 0;

 protected:
  World& world;

  // Pass the frame on later. Successive calls must not go back in time.
  void ReleaseAt(double time, Frame frame) {
    held_.push_back(std::move(frame));
    world.At(time, [this] {
      Frame first = std::move(held_.front());
      held_.pop_front();
      next(std::move(first));
    });
  }

 private:
  std::deque<Frame> held_;
};

}  // namespace model
