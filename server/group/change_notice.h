#pragma once

#include "server/group/peers.h"

namespace lhrs {

// While a seat is missing, its holder counts as complete for as long as no column of its has
// changed. So the leader of such a column has the members that do not follow it store a notice
// before the first change. Until then they can form a view without it, and so grant its lease too.
class ChangeNotice {
 public:
  // `progress` is notified at each answer.
  ChangeNotice(Peers& peers, uint32_t column, Signal& progress);
  void start(Scope& scope);

  // Also if the column needs none.
  bool given() const;
  void give();
  Time leased_until() const;
  void renew_lease();

 private:
  struct Observer {
    pb::Seat seat;
    Time leased_until;  // kNever once it has the notice
    bool nudged = false;
  };

  Task<> keep_in_touch(Observer& observer);

  Peers& peers_;
  uint32_t column_;
  std::vector<Observer> observers_;
  bool due_ = false;
  Signal work_;
  Signal& progress_;
};

}  // namespace lhrs
