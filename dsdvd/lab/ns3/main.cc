// An 802.11 ad-hoc channel in real time: ns-3's MAC and PHY between TAP devices.
//
// Usage: dsdvd-channel [--queue FRAMES] SEED FADING RATE STANDARD FADES FADE_TIME DESCRIPTOR:X:Y...
// It obeys lines on standard input, and ends when that does:
//   move NODE X Y
//   shade FROM TO DB
//   interfere X Y DUTY
//   read                  prints the running totals as one line of JSON

#include <ns3/rng-seed-manager.h>

#include <deque>
#include <iostream>
#include <optional>

#include "interferer.h"
#include "pacer.h"
#include "radios.h"
#include "station.h"

[[noreturn]] static void Fail(const std::string& why) {
  std::cerr << "dsdvd-channel: " << why << std::endl;
  _exit(2);
}

class Channel {
 public:
  Channel(const Model& model, ns3::Ptr<Terrain> terrain)
      : terrain_(terrain), radios_(model, terrain) {}

  void Attach(int tap, double x, double y) {
    Station& station = stations_.emplace_back(radios_.Create(), tap);
    Place(station.radio, x, y);
    pacer_.Watch(tap, [&station] { station.Transmit(); });
  }

  void Run() {
    pacer_.Watch(STDIN_FILENO, [this] { ReadCommands(); });
    pacer_.Run();
  }

 private:
  void ReadCommands() {
    char text[8192];
    ssize_t size = read(STDIN_FILENO, text, sizeof text);
    if (size <= 0) _exit(0);
    input_.append(text, size);
    for (size_t end; (end = input_.find('\n')) != std::string::npos; input_.erase(0, end + 1))
      Obey(input_.substr(0, end));
  }

  void Obey(const std::string& line) {
    unsigned node, to;
    double x, y, duty, db;
    if (sscanf(line.c_str(), "move %u %lf %lf", &node, &x, &y) == 3 && node < stations_.size()) {
      Place(stations_[node].radio, x, y);
    } else if (sscanf(line.c_str(), "shade %u %u %lf", &node, &to, &db) == 3 &&
               std::max(node, to) < stations_.size()) {
      terrain_->Shade(node, to, db);
    } else if (sscanf(line.c_str(), "interfere %lf %lf %lf", &x, &y, &duty) == 3) {
      if (!interferer_) interferer_.emplace(radios_.Create());  // every radio costs CPU
      interferer_->Set(x, y, duty);
    } else if (line == "read") {
      PrintTotals();
    } else {
      Fail("bad command: " + line);
    }
  }

  void PrintTotals() const {
    std::cout << std::fixed << "{\"seconds\":" << ns3::Simulator::Now().GetSeconds()
              << ",\"late\":" << pacer_.LateSeconds() << ",\"airtime\":[";
    for (const Station& station : stations_) {
      if (&station != &stations_.front()) std::cout << ",";
      station.airtime.PrintJson(std::cout);
    }
    std::cout << "]}" << std::endl;
  }

  Pacer pacer_;
  ns3::Ptr<Terrain> terrain_;
  RadioFactory radios_;
  std::deque<Station> stations_;  // a deque, since callbacks point into it
  std::optional<Interferer> interferer_;
  std::string input_;
};

int main(int argc, char** argv) {
  constexpr int FIRST_NODE = 7;
  unsigned queue = 0;
  if (argc > 2 && std::string(argv[1]) == "--queue") queue = atoi(argv[2]), argv += 2, argc -= 2;
  if (argc <= FIRST_NODE)
    Fail("usage: dsdvd-channel [--queue FRAMES] SEED FADING RATE STANDARD FADES FADE_TIME "
         "DESCRIPTOR:X:Y...");
  uint64_t seed = atoll(argv[1]);
  ns3::RngSeedManager::SetRun(seed);
  Model model{atof(argv[2]), argv[3], *argv[4] == 'n', queue};
  Fades fades{atof(argv[5]), atof(argv[6])};
  Channel channel(model, ns3::CreateObject<Terrain>(argc - FIRST_NODE, fades, seed));
  for (int i = FIRST_NODE; i < argc; i++) {
    int tap;
    double x, y;
    if (sscanf(argv[i], "%d:%lf:%lf", &tap, &x, &y) != 3) Fail(std::string("bad node: ") + argv[i]);
    channel.Attach(tap, x, y);
  }
  channel.Run();
}
