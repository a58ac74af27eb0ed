// Mends a crash of ns-3 3.37 on 802.11n.
//
// A radio that agrees to take aggregates counts the agreement only once its answer is
// acknowledged. If just the acknowledgement is lost, the first aggregate finds no agreement, and
// ns-3 aborts. So here an agreement counts from when the answer is sent.
#pragma once

#include <ns3/ht-frame-exchange-manager.h>
#include <ns3/recipient-block-ack-agreement.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-psdu.h>

// It derives from the manager only to name its protected members.
class Agreements : ns3::HtFrameExchangeManager {
 public:
  static void KeepOnceSent(ns3::Ptr<ns3::WifiNetDevice> radio) {
    auto manager =
        ns3::DynamicCast<HtFrameExchangeManager>(radio->GetMac()->GetFrameExchangeManager());
    if (!manager) return;
    radio->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                ns3::MakeBoundCallback(&Sent, manager));
  }

 private:
  static void Sent(ns3::Ptr<HtFrameExchangeManager> manager, ns3::WifiConstPsduMap psdus,
                   ns3::WifiTxVector, double /* watts */) {
    if (psdus.begin()->second->GetHeader(0).IsAction()) Keep<Agreements>(*manager, 0);
  }

  template <class Self, class = decltype(&Self::m_pendingAgreements)>
  static void Keep(HtFrameExchangeManager& manager, int) {
    const auto& pending = manager.*&Self::m_pendingAgreements;
    (manager.*&Self::m_agreements).insert(pending.begin(), pending.end());
  }

  // For versions of ns-3 that keep no pending agreements.
  template <class Self>
  static void Keep(HtFrameExchangeManager&, ...) {}
};
