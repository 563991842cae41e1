#include "server/group/change_notice.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {

ChangeNotice::ChangeNotice(Peers& peers, uint32_t column, Signal& progress)
    : peers_(peers), column_(column), work_(peers.runtime()), progress_(progress) {
  if (!is_watched(peers.view(), column)) return;
  for (const pb::Seat& seat : peers.view().seats()) {
    if (seat.role() == pb::ACTIVE && !peers.shard().scheme().covers(position_of(seat), column))
      observers_.push_back({seat});
  }
}

void ChangeNotice::start(Scope& scope) {
  for (Observer& observer : observers_) scope.spawn(keep_in_touch(observer));
}

bool ChangeNotice::given() const { return leased_until() == kNever; }

void ChangeNotice::give() {
  if (!std::exchange(due_, true)) work_.notify();
}

Time ChangeNotice::leased_until() const {
  Time until = kNever;
  for (const Observer& observer : observers_) until = std::min(until, observer.leased_until);
  return until;
}

void ChangeNotice::renew_lease() {
  for (Observer& observer : observers_) observer.nudged = true;
  work_.notify();
}

Task<> ChangeNotice::keep_in_touch(Observer& observer) {
  while (observer.leased_until != kNever) {
    while (!due_ && !observer.nudged) co_await work_.wait();
    observer.nudged = false;
    const bool gives = due_;
    pb::MemberRequest request;
    request.mutable_append()->set_column(column_);
    request.mutable_append()->set_notice(gives);
    const Time sent = peers_.runtime().now();
    if (co_await peers_.call(observer.seat, std::move(request))) {
      observer.leased_until = gives ? kNever : sent + kLease;
      progress_.notify();
    } else {
      observer.nudged = true;
      co_await peers_.runtime().sleep(50ms);
    }
  }
  reached("notice of a change given");
}

}  // namespace lhrs
