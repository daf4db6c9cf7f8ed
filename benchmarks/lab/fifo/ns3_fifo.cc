// One TCP transfer or UDP probe run over a chain of store-and-forward links, in ns-3.
// Writes header-only Ethernet captures of that flow alone: sender, receiver, and taps
// just before and just after the narrow link. Driven by ns3_families.py.
#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/point-to-point-module.h"
#include "ns3/traffic-control-module.h"
#include <algorithm>
#include <fstream>
#include <sstream>
using namespace ns3;

static const uint16_t FLOW_PORT = 5001, CROSS_PORT = 9;
static const uint32_t SNAP = 80;

static std::vector<double> Numbers(const std::string& csv) {
  std::vector<double> out;
  std::stringstream in(csv);
  for (std::string item; std::getline(in, item, ',');) out.push_back(std::stod(item));
  return out;
}

// A capture point with its own clock: an offset in seconds and a skew in parts per million.
struct Tap {
  std::ofstream file;
  bool nano;
  double offset, skew;
  Tap(const std::string& path, bool nano, double offset, double skew)
      : file(path, std::ios::binary), nano(nano), offset(offset), skew(skew) {
    uint32_t head[] = {nano ? 0xa1b23c4du : 0xa1b2c3d4u, 0x00040002, 0, 0, SNAP + 14, 1};
    file.write((char*)head, sizeof head);
  }
  void See(Ptr<const Packet> packet) {
    uint8_t bytes[SNAP + 2];
    uint32_t kept = packet->CopyData(bytes, sizeof bytes) - 2;  // less the PPP header
    uint8_t* ip = bytes + 2;
    if (ip[9] != 6 && ip[9] != 17) return;
    if ((ip[20] << 8 | ip[21]) != FLOW_PORT && (ip[22] << 8 | ip[23]) != FLOW_PORT) return;
    int64_t now = Simulator::Now().GetNanoSeconds();
    int64_t t = 1750000000000000000 + now + int64_t(offset * 1e9 + now * skew * 1e-6);
    uint32_t record[] = {uint32_t(t / 1000000000), uint32_t(t % 1000000000 / (nano ? 1 : 1000)),
                         kept + 14, packet->GetSize() - 2 + 14};
    uint8_t ether[14] = {2, 0, 0, 0, 0, ip[18], 2, 0, 0, 0, 0, ip[14], 8, 0};
    file.write((char*)record, sizeof record).write((char*)ether, 14).write((char*)ip, kept);
  }
};

// One on/off source: Pareto periods (shape 1.9) that last 8 packet gaps on average.
static void SendCross(Ptr<Socket> socket, uint32_t ipBytes, double gap, double onLeft) {
  static auto pareto = CreateObject<ParetoRandomVariable>();
  auto period = [&] { return pareto->GetValue(8 * gap * 0.9 / 1.9, 1.9, 0); };
  socket->Send(Create<Packet>(ipBytes - 28));
  double wait = gap;
  for (onLeft -= gap; onLeft < 0; onLeft += period()) wait += period();
  Simulator::Schedule(Seconds(wait), SendCross, socket, ipBytes, gap, onLeft);
}

// Sources that cross one link only; 40, 550 and 1500 bytes are 50%, 25% and 25% of the packets.
static void AddCrossTraffic(Ptr<Node> from, Ipv4Address to, double bps, double start) {
  if (bps <= 0) return;
  const double sizes[] = {40, 550, 1500}, shares[] = {20 / 532.5, 137.5 / 532.5, 375 / 532.5};
  const int perSize = 4;
  auto uniform = CreateObject<UniformRandomVariable>();
  for (int kind = 0; kind < 3; kind++)
    for (int i = 0; i < perSize; i++) {
      double peak = 2 * bps * shares[kind] / perSize * uniform->GetValue(0.9, 1.1);
      auto socket = Socket::CreateSocket(from, UdpSocketFactory::GetTypeId());
      socket->Connect(InetSocketAddress(to, CROSS_PORT));
      Simulator::Schedule(Seconds(uniform->GetValue(0, start / 2)), SendCross, socket,
                          uint32_t(sizes[kind]), (sizes[kind] + 2) * 8 / peak, 0.0);
    }
}

static void SendProbe(Ptr<Socket> socket, uint32_t ipBytes, uint8_t ttl) {
  static uint32_t serial = 0;
  std::vector<uint8_t> payload(ipBytes - 28);
  uint32_t wire = __builtin_bswap32(serial++);
  memcpy(payload.data(), &wire, 4);
  socket->SetIpTtl(ttl);
  socket->Send(Create<Packet>(payload.data(), payload.size()));
}

int main(int argc, char** argv) {
  Time::SetResolution(Time::PS);
  std::string out, rates, reverse, delays, loads, backLoads, cc = "Cubic", probes;
  uint32_t bytes = 1000000, mss = 1448, delayedAck = 2, queue = 100, initialWindow = 10;
  bool nano = false, pacing = false;
  double offset = 0, skew = 0;
  CommandLine cmd;
#define OPTION(name) cmd.AddValue(#name, "", name)
  OPTION(out); OPTION(rates); OPTION(reverse); OPTION(delays); OPTION(loads); OPTION(backLoads);
  OPTION(cc); OPTION(probes); OPTION(bytes); OPTION(mss); OPTION(delayedAck); OPTION(queue);
  OPTION(initialWindow); OPTION(nano); OPTION(pacing); OPTION(offset); OPTION(skew);
  cmd.Parse(argc, argv);
  auto rate = Numbers(rates), back = Numbers(reverse), delay = Numbers(delays);
  auto load = Numbers(loads), backLoad = Numbers(backLoads);
  size_t hops = rate.size(), narrow = std::min_element(rate.begin(), rate.end()) - rate.begin();
  double start = 600 * 12000 / rate[narrow];  // time for the cross traffic to settle

  Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::Tcp" + cc));
  Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(mss));
  Config::SetDefault("ns3::TcpSocket::DelAckCount", UintegerValue(delayedAck));
  Config::SetDefault("ns3::TcpSocket::InitialCwnd", UintegerValue(initialWindow));
  Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(1 << 23));
  Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(1 << 23));
  Config::SetDefault("ns3::TcpSocketState::EnablePacing", BooleanValue(pacing));
  Config::SetDefault("ns3::TcpSocketState::MaxPacingRate", DataRateValue(DataRate(rate[0])));

  NodeContainer nodes(hops + 1);
  InternetStackHelper().Install(nodes);
  Ipv4AddressHelper addresses("10.1.1.0", "255.255.255.0");
  PacketSinkHelper("ns3::UdpSocketFactory", InetSocketAddress(Ipv4Address::GetAny(), CROSS_PORT))
      .Install(nodes);
  std::vector<NetDeviceContainer> links;
  Ipv4Address receiver;
  for (size_t i = 0; i < hops; i++) {
    PointToPointHelper wire;
    wire.SetDeviceAttribute("Mtu", UintegerValue(9000));
    wire.SetChannelAttribute("Delay", TimeValue(Seconds(delay[i])));
    wire.SetQueue("ns3::DropTailQueue", "MaxSize",
                  QueueSizeValue(QueueSize(BYTES, (i ? queue : 1000) * (mss + 52))));
    auto link = wire.Install(nodes.Get(i), nodes.Get(i + 1));
    link.Get(0)->SetAttribute("DataRate", DataRateValue(DataRate(rate[i])));
    link.Get(1)->SetAttribute("DataRate", DataRateValue(DataRate(back[i])));
    auto ends = addresses.Assign(link);
    addresses.NewNetwork();
    TrafficControlHelper().Uninstall(link);
    AddCrossTraffic(nodes.Get(i), ends.GetAddress(1), load[i] * rate[i], start);
    AddCrossTraffic(nodes.Get(i + 1), ends.GetAddress(0), backLoad[i] * back[i], start);
    links.push_back(link);
    receiver = ends.GetAddress(1);
  }
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();

  Tap atSender(out + "/sender.pcap", nano, 0, 0), atReceiver(out + "/receiver.pcap", nano, offset, skew);
  Tap before(out + "/tap-before.pcap", nano, 0, 0), after(out + "/tap-after.pcap", nano, 0, 0);
  auto watch = [](Ptr<NetDevice> device, Tap& tap) {
    device->TraceConnectWithoutContext("PromiscSniffer", MakeCallback(&Tap::See, &tap));
  };
  watch(links.front().Get(0), atSender);
  watch(links.back().Get(1), atReceiver);
  watch(links[narrow ? narrow - 1 : 0].Get(1), before);
  watch(links[std::min(narrow + 1, hops - 1)].Get(1), after);

  auto protocol = probes.empty() ? "ns3::TcpSocketFactory" : "ns3::UdpSocketFactory";
  auto sink = DynamicCast<PacketSink>(
      PacketSinkHelper(protocol, InetSocketAddress(Ipv4Address::GetAny(), FLOW_PORT))
          .Install(nodes.Get(hops)).Get(0));
  std::function<void()> stopWhenDone = [&] {
    if (sink->GetTotalRx() >= bytes) Simulator::Stop(Seconds(start));
    else Simulator::Schedule(Seconds(start / 10), stopWhenDone);
  };
  if (probes.empty()) {
    BulkSendHelper source(protocol, InetSocketAddress(receiver, FLOW_PORT));
    source.SetAttribute("MaxBytes", UintegerValue(bytes));
    source.SetAttribute("SendSize", UintegerValue(mss * 8));
    source.Install(nodes.Get(0)).Start(Seconds(start));
    Simulator::Schedule(Seconds(start), stopWhenDone);
    Simulator::Stop(Seconds(start * 60));
  } else {  // a file of "seconds ip_bytes ttl" lines
    auto socket = Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId());
    socket->Connect(InetSocketAddress(receiver, FLOW_PORT));
    std::ifstream plan(probes);
    double when = 0;
    for (uint32_t size, ttl; plan >> when >> size >> ttl;)
      Simulator::Schedule(Seconds(start + when), SendProbe, socket, size, ttl);
    Simulator::Stop(Seconds(start + when + 2));
  }
  Simulator::Run();
  Simulator::Destroy();
}
