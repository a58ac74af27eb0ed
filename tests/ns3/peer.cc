// ns-3's own DSDV, as a peer for the tests. Both modes print each table on one line:
//
//   table ADDRESS DESTINATION,GATEWAY,HOPS,SEQUENCE ...
//
// --interface=IF --address=A [--talk=B]  one real-time node on a real interface
// --nodes=N --links=0-1,1-2              a simulation of nodes 10.0.0.1 to 10.0.0.N

#include <iostream>
#include <set>
#include <sstream>

#include <ns3/core-module.h>
#include <ns3/dsdv-helper.h>
#include <ns3/fd-net-device-helper.h>
#include <ns3/fd-net-device.h>
#include <ns3/internet-module.h>
#include <ns3/network-module.h>

// Last, because their macros clash with names in ns-3.
#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <sys/socket.h>

using namespace ns3;

namespace {

const uint16_t ECHO_PORT = 7;

void InstallDsdv(NodeContainer nodes) {
  DsdvHelper dsdv;
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  stack.SetRoutingHelper(dsdv);
  stack.Install(nodes);
}

void PrintTable(Ptr<Node> node) {
  auto ip = node->GetObject<Ipv4>();
  std::stringstream text;
  ip->GetRoutingProtocol()->PrintRoutingTable(Create<OutputStreamWrapper>(&text), Time::S);
  std::cout << "table " << ip->GetAddress(1, 0).GetLocal();
  for (std::string line; std::getline(text, line);) {
    std::string destination, gateway, local;
    uint32_t hops, sequence;
    std::istringstream row(line);
    if (row >> destination >> gateway >> local >> hops >> sequence && hops > 0) {
      std::cout << ' ' << destination << ',' << gateway << ',' << hops << ',' << sequence;
    }
  }
  std::cout << std::endl;
}

void Report(Ptr<Node> node, Ptr<Socket> talker, Ipv4Address partner) {
  PrintTable(node);
  if (talker) talker->SendTo(Create<Packet>(64), 0, InetSocketAddress(partner, ECHO_PORT));
  Simulator::Schedule(MilliSeconds(200), &Report, node, talker, partner);
}

void Echo(Ptr<Socket> socket) {
  Address from;
  auto packet = socket->RecvFrom(from);
  socket->SendTo(Create<Packet>(packet->GetSize()), 0, from);
}

void PrintEcho(Ptr<Socket> socket) {
  Address from;
  socket->RecvFrom(from);
  std::cout << "echo " << InetSocketAddress::ConvertFrom(from).GetIpv4() << std::endl;
}

Ptr<Socket> Listen(Ptr<Node> node, uint16_t port, void (*handler)(Ptr<Socket>)) {
  auto socket = Socket::CreateSocket(node, UdpSocketFactory::GetTypeId());
  socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
  socket->SetRecvCallback(MakeCallback(handler));
  return socket;
}

// EmuFdNetDeviceHelper would do this through a setuid program.
int OpenInterface(const std::string& name) {
  sockaddr_ll link = {};
  link.sll_family = AF_PACKET;
  link.sll_protocol = htons(ETH_P_ALL);
  link.sll_ifindex = if_nametoindex(name.c_str());
  int fd = socket(AF_PACKET, SOCK_RAW, link.sll_protocol);
  if (!link.sll_ifindex || fd < 0 || bind(fd, reinterpret_cast<sockaddr*>(&link), sizeof link)) {
    NS_FATAL_ERROR("cannot open " << name);
  }
  return fd;
}

void Join(std::string interface, std::string mac, std::string address, std::string talk) {
  GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
  GlobalValue::Bind("ChecksumEnabled", BooleanValue(true));
  auto node = CreateObject<Node>();
  auto device = FdNetDeviceHelper().Install(node).Get(0)->GetObject<FdNetDevice>();
  device->SetFileDescriptor(OpenInterface(interface));
  device->SetAddress(Mac48Address(mac.c_str()));
  InstallDsdv(node);
  auto ip = node->GetObject<Ipv4>();
  auto index = ip->AddInterface(device);
  ip->AddAddress(index, Ipv4InterfaceAddress(address.c_str(), "255.255.255.0"));
  ip->SetUp(index);
  Listen(node, ECHO_PORT, Echo);
  Ptr<Socket> talker = talk.empty() ? nullptr : Listen(node, 0, PrintEcho);
  Simulator::Schedule(MilliSeconds(200), &Report, node, talker,
                      talker ? Ipv4Address(talk.c_str()) : Ipv4Address());
}

void Simulate(uint32_t count, std::string links, double seconds) {
  std::set<std::pair<uint32_t, uint32_t>> inRange;
  std::istringstream list(links);
  char separator;
  for (uint32_t a, b; list >> a >> separator >> b; list >> separator) {
    inRange.insert({{a, b}, {b, a}});
  }
  NodeContainer nodes(count);
  auto air = CreateObject<SimpleChannel>();
  air->SetAttribute("Delay", TimeValue(MilliSeconds(1)));
  auto devices = SimpleNetDeviceHelper().Install(nodes, air);
  auto radio = [&](uint32_t n) { return devices.Get(n)->GetObject<SimpleNetDevice>(); };
  for (uint32_t a = 0; a < count; a++) {
    for (uint32_t b = 0; b < count; b++) {
      if (a != b && !inRange.count({a, b})) air->BlackList(radio(a), radio(b));
    }
    for (double at = seconds / 2; at < seconds; at += 1) {
      Simulator::Schedule(Seconds(at), &PrintTable, nodes.Get(a));
    }
  }
  InstallDsdv(nodes);
  Ipv4AddressHelper("10.0.0.0", "255.255.255.0").Assign(devices);
}

}  // namespace

int main(int argc, char** argv) {
  std::string interface, mac, address, talk, links;
  uint32_t nodes = 0;
  double seconds = 300;
  CommandLine options;
  options.AddValue("interface", "real interface to join", interface);
  options.AddValue("mac", "that interface's MAC address", mac);
  options.AddValue("address", "this node's address, in a /24", address);
  options.AddValue("talk", "address to send UDP echo requests to", talk);
  options.AddValue("nodes", "number of nodes to simulate", nodes);
  options.AddValue("links", "pairs of simulated nodes that hear each other", links);
  options.AddValue("seconds", "time to run", seconds);
  options.Parse(argc, argv);
  if (nodes) {
    Simulate(nodes, links, seconds);
  } else {
    Join(interface, mac, address, talk);
  }
  Simulator::Stop(Seconds(seconds));
  Simulator::Run();
  Simulator::Destroy();
}
