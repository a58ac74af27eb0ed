// A strong foreign transmitter that does not listen before it sends.
#pragma once

#include <ns3/dsss-phy.h>
#include <ns3/random-variable-stream.h>
#include <ns3/simulator.h>
#include <ns3/wifi-psdu.h>

#include "radios.h"

class Interferer {
 public:
  explicit Interferer(ns3::Ptr<ns3::WifiNetDevice> radio) : radio_(radio) {
    radio->GetPhy()->SetTxPowerStart(POWER_DBM);
    radio->GetPhy()->SetTxPowerEnd(POWER_DBM);
  }

  // Transmits for the share `duty` of the time, from 0 to 1.
  void Set(double x, double y, double duty) {
    Place(radio_, x, y);
    duty_ = duty;
    if (!next_.IsRunning()) next_ = ns3::Simulator::ScheduleNow(&Interferer::Send, this);
  }

 private:
  static constexpr double POWER_DBM = 26;  // ten times a node's, so heard twice as far
  static constexpr int FRAME_BYTES = 1500;

  void Send() {
    if (!duty_) return;
    ns3::WifiMacHeader header(ns3::WIFI_MAC_DATA);
    header.SetAddr1("02:00:00:00:00:00");  // nobody here
    header.SetDuration(ns3::Seconds(0));
    auto psdu = ns3::Create<ns3::WifiPsdu>(ns3::Create<ns3::Packet>(FRAME_BYTES), header);
    ns3::WifiTxVector vector;
    vector.SetMode(ns3::DsssPhy::GetDsssRate1Mbps());
    vector.SetPreambleType(ns3::WIFI_PREAMBLE_LONG);
    vector.SetChannelWidth(22);
    vector.SetTxPowerLevel(0);
    radio_->GetPhy()->Send(psdu, vector);

    auto took =
        ns3::WifiPhy::CalculateTxDuration(psdu->GetSize(), vector, ns3::WIFI_PHY_BAND_2_4GHZ);
    auto gap = ns3::Seconds(took.GetSeconds() * (1 / duty_ - 1) * random_->GetValue(0, 2));
    next_ = ns3::Simulator::Schedule(took + gap + ns3::MicroSeconds(1), &Interferer::Send, this);
  }

  ns3::Ptr<ns3::WifiNetDevice> radio_;
  ns3::Ptr<ns3::UniformRandomVariable> random_ = ns3::CreateObject<ns3::UniformRandomVariable>();
  ns3::EventId next_;
  double duty_ = 0;
};
