// Holds simulated time to the clock, and lets input in once a millisecond.
#pragma once

#include <ns3/priority-queue-scheduler.h>
#include <ns3/object-factory.h>
#include <ns3/simulator.h>
#include <poll.h>

#include <algorithm>
#include <chrono>
#include <functional>
#include <thread>
#include <vector>

// The simulator does not tell when its next event is due, but its queue does.
class EventQueue : public ns3::PriorityQueueScheduler {
 public:
  static ns3::TypeId GetTypeId() {
    static auto id =
        ns3::TypeId("EventQueue").SetParent<ns3::Scheduler>().AddConstructor<EventQueue>();
    return id;
  }
  EventQueue() { current = this; }
  static inline EventQueue* current;
};

class Pacer {
 public:
  Pacer() { ns3::Simulator::SetScheduler(ns3::ObjectFactory(EventQueue::GetTypeId().GetName())); }

  void Watch(int descriptor, std::function<void()> reader) {
    descriptors_.push_back({descriptor, POLLIN, 0});
    readers_.push_back(reader);
  }

  void Run() {
    began_ = Clock::now();
    ns3::Simulator::ScheduleNow(&Pacer::Tick, this);
    ns3::Simulator::Run();
  }

  // Simulated time that passed over 20 ms behind the clock.
  double LateSeconds() const { return std::chrono::duration<double>(late_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  using Milliseconds = std::chrono::milliseconds;
  static constexpr Milliseconds TICK{1}, TOLERANCE{20};
  static constexpr Milliseconds LONGEST_SLEEP{100};  // so that a stall shows on a silent channel

  void Tick() {
    Milliseconds now(ns3::Simulator::Now().GetMilliSeconds());
    std::this_thread::sleep_until(began_ + now);
    bool late = Clock::now() - began_ - now > TOLERANCE;
    if (poll(descriptors_.data(), descriptors_.size(), 0) > 0)
      for (size_t i = 0; i < descriptors_.size(); i++)
        if (descriptors_[i].revents) readers_[i]();
    Milliseconds step = SleepWhileIdle(now) - now;
    if (late) late_ += step;
    ns3::Simulator::Schedule(ns3::MilliSeconds(step.count()), &Pacer::Tick, this);
  }

  // Skips the ticks in which nothing would happen, and returns the next one.
  Milliseconds SleepWhileIdle(Milliseconds now) {
    Milliseconds next = now + TICK, until = now + LONGEST_SLEEP;
    if (!EventQueue::current->IsEmpty()) {
      ns3::Time due = ns3::TimeStep(EventQueue::current->PeekNext().key.m_ts);
      until = std::min(until, Milliseconds(due.GetMilliSeconds()));
    }
    if (until <= next) return next;
    poll(descriptors_.data(), descriptors_.size(), std::max(until - Elapsed(), {}).count());
    return std::clamp(Elapsed(), next, until);
  }

  Milliseconds Elapsed() const { return std::chrono::ceil<Milliseconds>(Clock::now() - began_); }

  std::vector<pollfd> descriptors_;
  std::vector<std::function<void()>> readers_;
  Clock::time_point began_;
  Milliseconds late_{0};
};
