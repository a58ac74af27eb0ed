// Each radio's transmit time, by what the frames carried. Every retry counts.
#pragma once

#include <ns3/wifi-phy.h>
#include <ns3/wifi-psdu.h>

#include <array>
#include <ostream>

constexpr int ARP = 0x0806, IPV4 = 0x0800, IPV6 = 0x86dd;

// In the order of Airtime's fields in channel.py.
enum Kind { ROUTING, DISCOVERY, DATA, OTHER, KINDS };

inline Kind Classify(const ns3::WifiMpdu& frame) {
  constexpr int LLC = 8, IPV6_HEADER = 40, LONGEST_IPV4_HEADER = 60;
  constexpr int TCP = 6, UDP = 17, ICMPV6 = 58, SOLICITATION = 135, ADVERTISEMENT = 136;
  constexpr int MANET = 269, BABEL = 6696, DSDVD = 26269;

  if (!frame.GetHeader().IsData()) return OTHER;  // an acknowledgement, or an agreement on them
  uint8_t bytes[LLC + LONGEST_IPV4_HEADER + 4] = {};
  frame.GetPacket()->CopyData(bytes, sizeof bytes);
  auto word = [](const uint8_t* at) { return at[0] << 8 | at[1]; };
  const uint8_t* ip = bytes + LLC;
  int type = word(ip - 2);
  if (type == ARP) return DISCOVERY;
  if (type != IPV4 && type != IPV6) return OTHER;

  int protocol = type == IPV4 ? ip[9] : ip[6];
  const uint8_t* payload = ip + (type == IPV4 ? 4 * (ip[0] & 15) : IPV6_HEADER);
  if (protocol == ICMPV6 && (*payload == SOLICITATION || *payload == ADVERTISEMENT))
    return DISCOVERY;
  int port = word(payload + 2);
  if (protocol == UDP && (port == MANET || port == BABEL || port == DSDVD)) return ROUTING;
  return protocol == UDP || protocol == TCP ? DATA : OTHER;
}

class Airtime {
 public:
  // For the PHY's PhyTxPsduBegin trace. The frames of an aggregate share its time by their sizes.
  void Count(ns3::WifiConstPsduMap psdus, ns3::WifiTxVector vector, double /* watts */) {
    auto took = ns3::WifiPhy::CalculateTxDuration(psdus, vector, ns3::WIFI_PHY_BAND_2_4GHZ);
    const ns3::WifiPsdu& frames = *psdus.begin()->second;
    double bytes = 0;
    for (const auto& frame : frames) bytes += frame->GetSize();
    for (const auto& frame : frames)
      seconds_[Classify(*frame)] += took.GetSeconds() * frame->GetSize() / bytes;
  }

  void PrintJson(std::ostream& out) const {
    for (int kind = 0; kind < KINDS; kind++) out << (kind ? "," : "[") << seconds_[kind];
    out << "]";
  }

 private:
  std::array<double, KINDS> seconds_{};
};
