// A radio joined to a host's TAP device.
#pragma once

#include <ns3/wifi-net-device.h>
#include <unistd.h>

#include "airtime.h"

class Station {
 public:
  Station(ns3::Ptr<ns3::WifiNetDevice> radio, int tap) : radio(radio), tap_(tap) {
    // Only the promiscuous callback is told a frame's destination.
    radio->SetPromiscReceiveCallback(ns3::MakeCallback(&Station::Deliver, this));
    radio->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                ns3::MakeCallback(&Airtime::Count, &airtime));
  }

  // Queues all that the host has sent.
  void Transmit() {
    uint8_t frame[LONGEST_FRAME];
    for (ssize_t size; (size = read(tap_, frame, sizeof frame)) > HEADER;) {
      ns3::Mac48Address to;
      to.CopyFrom(frame);
      auto packet = ns3::Create<ns3::Packet>(frame + HEADER, size - HEADER);
      radio->Send(packet, to, frame[TYPE_AT] << 8 | frame[TYPE_AT + 1]);
    }
  }

  const ns3::Ptr<ns3::WifiNetDevice> radio;
  Airtime airtime;

 private:
  static constexpr int SOURCE_AT = 6, TYPE_AT = 12, HEADER = 14, LONGEST_FRAME = 2400;

  bool Deliver(ns3::Ptr<ns3::NetDevice>, ns3::Ptr<const ns3::Packet> packet, uint16_t type,
               const ns3::Address& from, const ns3::Address& to, ns3::NetDevice::PacketType kind) {
    if (kind == ns3::NetDevice::PACKET_OTHERHOST) return true;
    uint8_t frame[LONGEST_FRAME];
    ns3::Mac48Address::ConvertFrom(to).CopyTo(frame);
    ns3::Mac48Address::ConvertFrom(from).CopyTo(frame + SOURCE_AT);
    frame[TYPE_AT] = type >> 8;
    frame[TYPE_AT + 1] = type;
    size_t size = HEADER + packet->CopyData(frame + HEADER, sizeof frame - HEADER);
    return write(tap_, frame, size) > 0;
  }

  const int tap_;
};
