// What distance leaves out of a signal's strength: a fixed shade for each direction of each link,
// and a fade that lasts for each pair.
#pragma once

#include <ns3/constant-position-mobility-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/simulator.h>

#include <cmath>
#include <random>
#include <vector>

// Where a radio stands. A loss model is told no more of it, so this carries its number too.
struct Site : ns3::ConstantPositionMobilityModel {
  explicit Site(size_t number) : number(number) {}
  const size_t number;
};

// A Gauss-Markov process.
struct Fades {
  double deviation;  // in dB
  double memory;     // the seconds in which the correlation falls to 1/e
};

class Terrain : public ns3::PropagationLossModel {
 public:
  // It has a generator of its own, since one of ns-3's would shift the streams of all the others.
  Terrain(size_t nodes, Fades fades, uint64_t seed)
      : nodes_(nodes), fades_(fades), shade_(nodes * nodes), drawn_(nodes * nodes), random_(seed) {}

  void Shade(size_t from, size_t to, double db) { shade_[from * nodes_ + to] = db; }

 private:
  struct Draw {
    double db = 0, at = -INFINITY;
  };

  double DoCalcRxPower(double dbm, ns3::Ptr<ns3::MobilityModel> sender,
                       ns3::Ptr<ns3::MobilityModel> receiver) const override {
    size_t from = static_cast<Site&>(*sender).number, to = static_cast<Site&>(*receiver).number;
    auto [low, high] = std::minmax(from, to);
    if (high >= nodes_) return dbm;  // the interferer
    return dbm - shade_[from * nodes_ + to] + Fade(drawn_[low * nodes_ + high]);
  }

  double Fade(Draw& last) const {
    if (!fades_.deviation) return 0;
    double now = ns3::Simulator::Now().GetNanoSeconds() / 1e9;
    double kept = std::exp((last.at - now) / fades_.memory);
    last = {kept * last.db + fades_.deviation * std::sqrt(1 - kept * kept) * normal_(random_), now};
    return last.db;
  }

  int64_t DoAssignStreams(int64_t) override { return 0; }

  const size_t nodes_;
  const Fades fades_;
  std::vector<double> shade_;
  mutable std::vector<Draw> drawn_;
  mutable std::mt19937_64 random_;
  mutable std::normal_distribution<double> normal_;
};
