// The model: 802.11g or n in ad-hoc mode, with log-distance path loss, terrain and Nakagami fading.
#pragma once

#include <ns3/boolean.h>
#include <ns3/config.h>
#include <ns3/double.h>
#include <ns3/node.h>
#include <ns3/pointer.h>
#include <ns3/string.h>
#include <ns3/wifi-mac-helper.h>
#include <ns3/wifi-net-device.h>
#include <ns3/yans-wifi-helper.h>

#include <string>

#include "terrain.h"

struct Model {
  double fading;     // Nakagami's m, or 0 for none
  std::string rate;  // "minstrel" or one of ns-3's modes
  bool ht;           // 802.11n, with one stream on 20 MHz, and aggregation
  unsigned queue;    // frames for each priority, which never expire; or 0 for ns-3's own queue
};

class RadioFactory {
 public:
  RadioFactory(const Model& model, ns3::Ptr<Terrain> terrain) {
    const auto& [fading, rate, ht, queue] = model;
    using ns3::DoubleValue, ns3::StringValue;
    ns3::YansWifiChannelHelper channel;
    channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
    channel.AddPropagationLoss("ns3::LogDistancePropagationLossModel", "Exponent", DoubleValue(3),
                               "ReferenceLoss", DoubleValue(40));
    if (DoubleValue m(fading); fading)
      channel.AddPropagationLoss("ns3::NakagamiPropagationLossModel", "m0", m, "m1", m, "m2", m);
    auto medium = channel.Create();
    ns3::PointerValue loss;
    medium->GetAttribute("PropagationLossModel", loss);
    terrain->SetNext(loss.Get<ns3::PropagationLossModel>());
    medium->SetPropagationLossModel(terrain);
    phy_.SetChannel(medium);
    phy_.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi",
                                   DoubleValue(-92), "Threshold", DoubleValue(2));
    phy_.Set("RxSensitivity", DoubleValue(-101));

    wifi_.SetStandard(ht ? ns3::WIFI_STANDARD_80211n : ns3::WIFI_STANDARD_80211g);
    if (ht) phy_.Set("ChannelSettings", StringValue("{1, 20, BAND_2_4GHZ, 0}"));
    StringValue slowest("DsssRate1Mbps");
    if (rate == "minstrel")
      wifi_.SetRemoteStationManager(ht ? "ns3::MinstrelHtWifiManager" : "ns3::MinstrelWifiManager",
                                    "NonUnicastMode", slowest);
    else
      wifi_.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue(rate),
                                    "ControlMode", slowest, "NonUnicastMode", slowest);
    if (queue) {
      using ns3::Config::SetDefault;
      SetDefault("ns3::WifiMacQueue::MaxSize", StringValue(std::to_string(queue) + "p"));
      SetDefault("ns3::WifiMacQueue::MaxDelay", ns3::TimeValue(ns3::Hours(24)));
    }
    mac_.SetType("ns3::AdhocWifiMac", "QosSupported", ns3::BooleanValue(ht || queue));
  }

  // Addresses are 00:00:00:00:00:01 and up.
  ns3::Ptr<ns3::WifiNetDevice> Create() {
    auto node = ns3::CreateObject<ns3::Node>();
    node->AggregateObject(ns3::CreateObject<Site>(node->GetId()));
    return ns3::DynamicCast<ns3::WifiNetDevice>(wifi_.Install(phy_, mac_, node).Get(0));
  }

 private:
  ns3::YansWifiPhyHelper phy_;
  ns3::WifiMacHelper mac_;
  ns3::WifiHelper wifi_;
};

inline void Place(ns3::Ptr<ns3::WifiNetDevice> radio, double x, double y) {
  radio->GetNode()->GetObject<ns3::MobilityModel>()->SetPosition({x, y, 0});
}
