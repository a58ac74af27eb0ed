// One run of ns-3's own DSDV, AODV or OLSR, with default attributes, on a given movement and flows.
// The radios are those of `dsdvctl sim --range R --bitrate 2`. Prints one JSON object.
// Standard input has a line for each flow: source, target, bytes, rate, start and stop.

#include <ns3/aodv-helper.h>
#include <ns3/arp-cache.h>
#include <ns3/command-line.h>
#include <ns3/double.h>
#include <ns3/dsdv-helper.h>
#include <ns3/inet-socket-address.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-address-helper.h>
#include <ns3/ipv4-interface.h>
#include <ns3/ipv4-l3-protocol.h>
#include <ns3/mobility-model.h>
#include <ns3/ns2-mobility-helper.h>
#include <ns3/olsr-helper.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/string.h>
#include <ns3/udp-header.h>
#include <ns3/udp-socket-factory.h>
#include <ns3/yans-wifi-helper.h>

#include <cmath>
#include <iostream>
#include <map>

using namespace ns3;

constexpr uint16_t kDataPort = 9;
constexpr uint8_t kUdp = 17;
constexpr unsigned kEthernetHeader = 14, kIpAndUdpHeaders = 28;
constexpr double kWeakest = -92, kLossAt1m = 40, kExponent = 3;  // dBm, dB

struct {
  std::map<uint64_t, Time> under_way;  // by packet, when it was sent
  unsigned sent = 0, delivered = 0, control_frames = 0;
  uint64_t control_bytes = 0;
  double delays = 0;
} totals;

NetDeviceContainer InstallRadios(const NodeContainer& nodes, double range) {
  YansWifiChannelHelper channel;
  channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
  channel.AddPropagationLoss("ns3::LogDistancePropagationLossModel", "Exponent",
                             DoubleValue(kExponent), "ReferenceLoss", DoubleValue(kLossAt1m));
  YansWifiPhyHelper phy;
  phy.SetChannel(channel.Create());
  phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi",
                                DoubleValue(kWeakest), "Threshold", DoubleValue(2));
  DoubleValue power(kWeakest + kLossAt1m + 10 * kExponent * std::log10(range));
  phy.Set("TxPowerStart", power);
  phy.Set("TxPowerEnd", power);
  phy.Set("RxSensitivity", DoubleValue(-101));

  WifiHelper wifi;
  wifi.SetStandard(WIFI_STANDARD_80211g);
  StringValue slowest("DsssRate1Mbps");
  wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode",
                               StringValue("DsssRate2Mbps"), "ControlMode", slowest,
                               "NonUnicastMode", slowest);
  WifiMacHelper mac;
  mac.SetType("ns3::AdhocWifiMac");
  return wifi.Install(phy, mac, nodes);
}

// Our simulator's nodes know each other's MAC addresses too. AODV learns of a broken link through
// these entries, and would overlook the kind that NeighborCacheHelper makes.
void FillArpCaches(const NetDeviceContainer& radios, const Ipv4InterfaceContainer& addresses) {
  for (uint32_t node = 0; node < radios.GetN(); node++) {
    auto [ip, index] = addresses.Get(node);
    auto cache = ip->GetObject<Ipv4L3Protocol>()->GetInterface(index)->GetArpCache();
    for (uint32_t other = 0; other < radios.GetN(); other++) {
      auto entry = cache->Add(addresses.GetAddress(other));
      entry->SetMacAddress(radios.Get(other)->GetAddress());
      entry->MarkPermanent();
    }
  }
}

void CountControl(Ptr<const Packet> sent, Ptr<Ipv4>, uint32_t interface) {
  auto packet = sent->Copy();
  Ipv4Header ip;
  UdpHeader udp;
  packet->RemoveHeader(ip);
  if (interface == 0 || ip.GetProtocol() != kUdp) return;  // 0 is the loopback
  // Only routing messages are long enough to be fragmented.
  if (ip.GetFragmentOffset() == 0 && packet->PeekHeader(udp) &&
      udp.GetDestinationPort() == kDataPort)
    return;
  totals.control_frames++;
  totals.control_bytes += sent->GetSize() + kEthernetHeader;
}

void Send(Ptr<Socket> socket, Ipv4Address to, unsigned size, Time gap, Time stop) {
  if (Now() >= stop) return;
  auto packet = Create<Packet>(size - kIpAndUdpHeaders);
  totals.sent++;  // even if there is no route, and the socket refuses it
  totals.under_way[packet->GetUid()] = Now();
  socket->SendTo(packet, 0, InetSocketAddress(to, kDataPort));
  Simulator::Schedule(gap, &Send, socket, to, size, gap, stop);
}

void Receive(Ptr<Socket> socket) {
  while (auto packet = socket->Recv()) {
    if (auto first = totals.under_way.extract(packet->GetUid())) {
      totals.delivered++;
      totals.delays += (Now() - first.mapped()).GetSeconds();
    }
  }
}

void Report(const NodeContainer& nodes) {
  std::cout << "{\"sent\": " << totals.sent << ", \"delivered\": " << totals.delivered
            << ", \"delays\": " << totals.delays
            << ", \"control_frames\": " << totals.control_frames
            << ", \"control_bytes\": " << totals.control_bytes << ", \"positions\": [";
  for (uint32_t node = 0; node < nodes.GetN(); node++) {
    auto at = nodes.Get(node)->GetObject<MobilityModel>()->GetPosition();
    std::cout << (node ? ", [" : "[") << at.x << ", " << at.y << "]";
  }
  std::cout << "]}\n";
}

int main(int argc, char** argv) {
  std::string protocol, movement;
  unsigned count = 0, seed = 0;
  double range = 0, duration = 0;
  CommandLine options;
  options.AddValue("protocol", "dsdv, aodv or olsr", protocol);
  options.AddValue("movement", "an ns-2 movement file", movement);
  options.AddValue("nodes", "how many", count);
  options.AddValue("seed", "ns-3's run number", seed);
  options.AddValue("range", "metres", range);
  options.AddValue("duration", "seconds", duration);
  options.Parse(argc, argv);
  RngSeedManager::SetRun(seed);

  NodeContainer nodes(count);
  Ns2MobilityHelper(movement).Install();
  auto radios = InstallRadios(nodes, range);
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  if (protocol == "dsdv") stack.SetRoutingHelper(DsdvHelper());
  else if (protocol == "aodv") stack.SetRoutingHelper(AodvHelper());
  else if (protocol == "olsr") stack.SetRoutingHelper(OlsrHelper());
  else NS_FATAL_ERROR("--protocol must be dsdv, aodv or olsr");
  stack.Install(nodes);
  auto addresses = Ipv4AddressHelper("10.0.0.0", "255.255.0.0").Assign(radios);
  FillArpCaches(radios, addresses);

  for (auto node = nodes.Begin(); node != nodes.End(); node++) {
    (*node)->GetObject<Ipv4>()->TraceConnectWithoutContext("Tx", MakeCallback(&CountControl));
    auto sink = Socket::CreateSocket(*node, UdpSocketFactory::GetTypeId());
    sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), kDataPort));
    sink->SetRecvCallback(MakeCallback(&Receive));
  }
  unsigned source, target, size;
  double rate, start, stop;
  while (std::cin >> source >> target >> size >> rate >> start >> stop) {
    auto socket = Socket::CreateSocket(nodes.Get(source), UdpSocketFactory::GetTypeId());
    Simulator::ScheduleWithContext(source, Seconds(start), &Send, socket,
                                   addresses.GetAddress(target), size, Seconds(1 / rate),
                                   Seconds(stop));
  }

  Simulator::Stop(Seconds(duration));
  Simulator::Run();
  Report(nodes);
  Simulator::Destroy();
}
