// A radio joined to a host's TAP device.
#pragma once

#include <ns3/socket.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-net-device.h>
#include <unistd.h>

#include "agreements.h"
#include "airtime.h"

class Station {
 public:
  Station(ns3::Ptr<ns3::WifiNetDevice> radio, int tap) : radio(radio), tap_(tap) {
    // The device tells a frame's destination only in promiscuous mode, which costs much CPU.
    radio->GetMac()->SetForwardUpCallback(ns3::MakeCallback(&Station::Deliver, this));
    radio->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                ns3::MakeCallback(&Airtime::Count, &airtime));
    Agreements::KeepOnceSent(radio);
  }

  // Queues all that the host has sent.
  void Transmit() {
    uint8_t frame[LONGEST_FRAME];
    for (ssize_t size; (size = read(tap_, frame, sizeof frame)) > HEADER;) {
      ns3::Mac48Address to;
      to.CopyFrom(frame);
      auto packet = ns3::Create<ns3::Packet>(frame + HEADER, size - HEADER);
      int type = frame[TYPE_AT] << 8 | frame[TYPE_AT + 1];
      if (radio->GetMac()->GetQosSupported()) packet->AddPacketTag(Priority(type, frame));
      radio->Send(packet, to, type);
    }
  }

  const ns3::Ptr<ns3::WifiNetDevice> radio;
  Airtime airtime;

 private:
  static constexpr int SOURCE_AT = 6, TYPE_AT = 12, HEADER = 14, LLC = 8, LONGEST_FRAME = 2400;
  static constexpr int MARKED = 2;

  // As Linux picks a radio's queue: by the packet's priority, which channel.py may have written
  // over the source address, or else by the top three bits of the DSCP.
  static ns3::SocketPriorityTag Priority(int type, const uint8_t* frame) {
    const uint8_t *source = frame + SOURCE_AT, *ip = frame + HEADER;
    int by_dscp = type == IPV4 ? ip[1] >> 5 : type == IPV6 ? ip[0] >> 1 & 7 : 0;
    ns3::SocketPriorityTag tag;
    tag.SetPriority(source[0] == MARKED && source[1] == MARKED ? source[2] & 7 : by_dscp);
    return tag;
  }

  void Deliver(ns3::Ptr<const ns3::Packet> packet, ns3::Mac48Address from, ns3::Mac48Address to) {
    // The LLC header ends with the type, as Ethernet's does. The addresses overwrite the rest.
    constexpr int AT = HEADER - LLC;
    uint8_t frame[LONGEST_FRAME];
    size_t size = AT + packet->CopyData(frame + AT, sizeof frame - AT);
    to.CopyTo(frame);
    from.CopyTo(frame + SOURCE_AT);
    [[maybe_unused]] ssize_t written = write(tap_, frame, size);  // the interface may be down
  }

  const int tap_;
};
