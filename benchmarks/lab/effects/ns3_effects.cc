// One flow of ns-3's TCP or UDP, and its rivals, over the path model of model/pipeline.h.
// Writes a header-only Ethernet capture for each tap, and prints the model's counts as JSON.
// Driven by families.py.
#include <fstream>
#include <iostream>

#include "model/pipeline.h"
#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/virtual-net-device-module.h"
using namespace ns3;

static const uint32_t SNAP = 80, ETHERNET = 14, BUFFER = 1 << 26;
static const int64_t EPOCH_S = 1750000000;

struct Sighting {
  double time;
  uint32_t ipBytes;
  std::vector<uint8_t> headers;
};

// A capture host's clock: offset in seconds, skew in parts per million, and the mean of a random
// lag in stamping, which never reorders.
struct Clock {
  bool nano;
  double offset, skew, jitter;
};

static void WriteCapture(const std::string& path, std::vector<Sighting>& seen, Clock clock) {
  const double STALL_SHARE = 0.01, STALL_FACTOR = 20;
  static auto uniform = CreateObject<UniformRandomVariable>();
  std::stable_sort(seen.begin(), seen.end(), [](auto& a, auto& b) { return a.time < b.time; });
  std::ofstream file(path, std::ios::binary);
  uint32_t head[] = {clock.nano ? 0xa1b23c4du : 0xa1b2c3d4u, 0x00040002, 0, 0, SNAP + ETHERNET, 1};
  file.write((char*)head, sizeof head);
  double stamp = 0;
  for (auto& [time, ipBytes, ip] : seen) {
    double mean = clock.jitter * (uniform->GetValue() < STALL_SHARE ? STALL_FACTOR : 1);
    stamp = std::max(stamp, time - mean * std::log(1 - uniform->GetValue()));
    double reading = clock.offset + stamp * (1 + clock.skew / 1e6);
    int64_t t = EPOCH_S * 1000000000 + llround(reading * 1e9);
    uint32_t record[] = {uint32_t(t / 1000000000),
                         uint32_t(t % 1000000000 / (clock.nano ? 1 : 1000)),
                         uint32_t(ip.size() + ETHERNET), ipBytes + ETHERNET};
    uint8_t ether[ETHERNET] = {2, 0, 0, 0, 0, ip[19], 2, 0, 0, 0, 0, ip[15], 8, 0};
    file.write((char*)record, sizeof record).write((char*)ether, ETHERNET);
    file.write((char*)ip.data(), ip.size());
  }
}

// Carries what one device sends through a pipeline to the other.
class Direction {
 public:
  Direction(model::Pipeline& pipeline, Ptr<VirtualNetDevice> from, Ptr<VirtualNetDevice> to)
      : pipeline_(pipeline), to_(to) {
    from->SetSendCallback(MakeCallback(&Direction::Send, this));
    pipeline.onExit = [](double due, const model::Frame& frame) {
      Simulator::Schedule(Until(due), [packet = frame.packet] { packet->deliver(); });
    };
  }

 private:
  static double Now() { return Simulator::Now().GetSeconds(); }
  static Time Until(double time) { return Seconds(std::max(time - Now(), 0.0)); }

  bool Send(Ptr<Packet> sent, const Address& source, const Address& destination, uint16_t type) {
    auto packet = std::make_shared<model::Packet>();
    packet->bytes.resize(std::min(SNAP, sent->GetSize()));
    sent->CopyData(packet->bytes.data(), packet->bytes.size());
    packet->deliver = [=] {
      to_->Receive(sent, type, source, destination, NetDevice::PACKET_HOST);
    };
    if (auto frame = model::Classify(packet, sent->GetSize())) {
      pipeline_.Enter(Now(), std::move(*frame));
      SetAlarm();
    }
    return true;
  }
  void SetAlarm() {
    double deadline = pipeline_.Deadline();
    if (deadline >= alarmAt_) return;
    alarm_.Cancel();
    alarmAt_ = deadline;
    alarm_ = Simulator::Schedule(Until(deadline), [this] {
      alarmAt_ = INFINITY;
      pipeline_.Advance(Now());
      SetAlarm();
    });
  }

  model::Pipeline& pipeline_;
  Ptr<VirtualNetDevice> to_;
  EventId alarm_;
  double alarmAt_ = INFINITY;
};

static Ptr<VirtualNetDevice> AddDevice(Ptr<Node> node) {
  auto device = CreateObject<VirtualNetDevice>();
  device->SetAddress(Mac48Address::Allocate());
  device->SetMtu(9000);
  node->AddDevice(device);
  return device;
}

static void SetTcp(const std::string& name, const AttributeValue& value) {
  Config::SetDefault("ns3::TcpSocket" + name, value);
}

static Ptr<Socket> OpenTcp(Ptr<Node> node, const std::string& cc) {
  return node->GetObject<TcpL4Protocol>()->CreateSocket(TypeId::LookupByName("ns3::Tcp" + cc));
}

// Read and discard whatever reaches the port, adding its size to `total`.
static void Listen(Ptr<Socket> socket, uint16_t port, uint64_t* total) {
  auto drain = MakeBoundCallback(+[](uint64_t* total, Ptr<Socket> from) {
    for (Ptr<Packet> got; (got = from->Recv()) && got->GetSize();) *total += got->GetSize();
  }, total);
  using Drain = decltype(drain);
  auto accept = +[](Drain drain, Ptr<Socket> peer, const Address&) {
    peer->SetRecvCallback(drain);
  };
  socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
  socket->Listen();
  socket->SetRecvCallback(drain);
  socket->SetAcceptCallback(MakeNullCallback<bool, Ptr<Socket>, const Address&>(),
                            MakeBoundCallback(accept, drain));
}

// Each write is (seconds after the connection opens, payload bytes).
using Plan = std::vector<std::pair<double, uint32_t>>;

static void Play(const Plan* plan, Ptr<Socket> socket) {
  bool udp = socket->GetSocketType() == Socket::NS3_SOCK_DGRAM;
  uint32_t serial = 0;
  for (auto [when, bytes] : *plan)
    Simulator::Schedule(Seconds(when), [=, bytes = bytes, wire = __builtin_bswap32(serial++)] {
      auto payload = udp ? Create<Packet>((const uint8_t*)&wire, 4) : Create<Packet>();
      payload->AddAtEnd(Create<Packet>(bytes - payload->GetSize()));
      socket->Send(payload);
    });
  Simulator::Schedule(Seconds(plan->back().first), [=] { socket->Close(); });
}

static void Connect(Ptr<Socket> socket, InetSocketAddress to, double when, const Plan* plan) {
  socket->SetConnectCallback(MakeBoundCallback(Play, plan), MakeNullCallback<void, Ptr<Socket>>());
  Simulator::Schedule(Seconds(when), [=] { socket->Bind(), socket->Connect(to); });
}

int main(int argc, char** argv) {
  Time::SetResolution(Time::PS);
  std::string out, forward, reverse, planFile, cc, rivals, siblings, rivalSpells;
  uint32_t mss = 1448, delayedAck = 2, initialWindow = 10, receiveWindow = 0;
  bool udp = false, nano = false, pacing = false, timestamps = true, fixedPace = false;
  double offset = 0, skew = 0, senderJitter = 0, receiverJitter = 0, ackTimeout = 0.04;
  double paceLimit = 1e12, minRto = 0.2, warmUp = 0, start = 0, linger = 1, deadline = 60;
  int apart = 0;
  CommandLine cmd;
#define OPTION(name) cmd.AddValue(#name, "", name)
  OPTION(out); OPTION(forward); OPTION(reverse); OPTION(planFile); OPTION(cc); OPTION(rivals);
  OPTION(mss); OPTION(delayedAck); OPTION(initialWindow); OPTION(receiveWindow); OPTION(udp);
  OPTION(nano); OPTION(pacing); OPTION(timestamps); OPTION(fixedPace); OPTION(offset);
  OPTION(skew); OPTION(senderJitter); OPTION(receiverJitter); OPTION(ackTimeout);
  OPTION(paceLimit); OPTION(minRto); OPTION(warmUp); OPTION(start); OPTION(linger);
  OPTION(deadline); OPTION(siblings); OPTION(apart); OPTION(rivalSpells);
  cmd.Parse(argc, argv);

  Plan plan, endless = {{0, BUFFER}};
  uint64_t planned = 0, received = 0, rivalsReceived = 0;
  std::ifstream planLines(planFile);
  for (Plan::value_type write; planLines >> write.first >> write.second; planned += write.second)
    plan.push_back(write);

  NodeContainer nodes(2);
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  stack.Install(nodes);
  Ptr<Node> sender = nodes.Get(0), receiver = nodes.Get(1);
  auto near = AddDevice(sender), far = AddDevice(receiver);
  NetDeviceContainer ends(near);
  ends.Add(far);
  Ipv4Address address = Ipv4AddressHelper("10.1.1.0", "255.255.255.0").Assign(ends).GetAddress(1);

  model::Report report;
  std::map<std::string, std::vector<Sighting>> captures;
  uint64_t seed = RngSeedManager::GetRun() * 2;
  model::Pipeline there(forward, seed, report, warmUp), back(reverse, seed + 1, report, warmUp);
  there.onTap = back.onTap = [&](const std::string& name, double time, const model::Frame& frame) {
    // Bit 1 of `apart` gives each sibling a sender's address of its own, and bit 2 a receiver's.
    auto ip = frame.packet->bytes;
    for (int lastByte : {15, 19})
      if (apart & ip[lastByte]) ip[lastByte] -= 2 * frame.flow;
    captures[name].push_back({time, uint32_t(frame.bytes), ip});
  };
  Direction data(there, near, far), acks(back, far, near);

  // A socket takes the defaults in force when it is made: first the rivals', then the flow's.
  SetTcp("::SegmentSize", UintegerValue(mss));
  SetTcp("::SndBufSize", UintegerValue(BUFFER));
  SetTcp("::RcvBufSize", UintegerValue(BUFFER));
  SetTcp("::ConnTimeout", TimeValue(Seconds(std::max(1.0, 5 * minRto))));
  SetTcp("::DataRetries", UintegerValue(15));
  SetTcp("Base::MinRto", TimeValue(Seconds(minRto)));
  SetTcp("Base::Timestamp", BooleanValue(timestamps));
  auto uniform = CreateObject<UniformRandomVariable>();
  uint16_t port = model::FLOW_PORT;
  // A rival is endless, unless `rivalSpells` has "start:bytes" for each.
  auto spells = model::Split(rivalSpells, ',');
  std::deque<Plan> rivalPlans;
  for (auto& rivalCc : model::Split(rivals, ',')) {
    Listen(OpenTcp(receiver, rivalCc), ++port, &rivalsReceived);
    auto socket = OpenTcp(sender, rivalCc);
    if (spells.empty()) {
      Connect(socket, {address, port}, uniform->GetValue(0, start / 3), &endless);
      continue;
    }
    auto spell = model::Split(spells.at(rivalPlans.size()), ':');
    rivalPlans.push_back({{0, uint32_t(std::stoul(spell.at(1)))}});
    Connect(socket, {address, port}, std::stod(spell[0]), &rivalPlans.back());
  }
  SetTcp("::DelAckCount", UintegerValue(delayedAck));
  SetTcp("::DelAckTimeout", TimeValue(Seconds(ackTimeout)));
  SetTcp("::InitialCwnd", UintegerValue(initialWindow));
  if (receiveWindow) SetTcp("::RcvBufSize", UintegerValue(receiveWindow));
  SetTcp("State::EnablePacing", BooleanValue(pacing));
  SetTcp("State::PaceInitialWindow", BooleanValue(fixedPace));
  SetTcp("State::MaxPacingRate", DataRateValue(DataRate(paceLimit)));
  auto open = [&](Ptr<Node> node) {
    return udp ? Socket::CreateSocket(node, UdpSocketFactory::GetTypeId()) : OpenTcp(node, cc);
  };
  Listen(open(receiver), model::FLOW_PORT, &received);
  Connect(open(sender), {address, model::FLOW_PORT}, start, &plan);
  port = model::FLOW_PORT;
  for (auto& after : model::Split(siblings, ',')) {
    Listen(open(receiver), --port, &rivalsReceived);
    Connect(open(sender), {address, port}, start + std::stod(after), &plan);
  }

  std::function<void()> stopWhenDone = [&] {
    if (udp || received >= planned) Simulator::Stop(Seconds(linger));
    else Simulator::Schedule(Seconds(linger), stopWhenDone);
  };
  Simulator::Schedule(Seconds(start + plan.back().first), stopWhenDone);
  Simulator::Stop(Seconds(start + deadline));
  Simulator::Run();

  for (auto& [name, seen] : captures) {
    Clock clock = {nano, 0, 0, name == "sender" ? senderJitter : 0};
    if (name == "receiver") clock = {nano, offset, skew, receiverJitter};
    WriteCapture(out + "/" + name + ".pcap", seen, clock);
  }
  if (report.count("step_time")) report["step_time"] += EPOCH_S;
  report["received_bytes"] = received;
  std::cout << model::Json(report) << std::endl;
  Simulator::Destroy();
}
