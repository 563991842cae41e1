#include "server/node/member_reporter.h"

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

uint64_t hash_of_report(const pb::MemberReport& report) {
  return hash_bytes(serialize(report).text());
}

}  // namespace

void MemberReporter::add_to(pb::Report& report, uint64_t last_report) {
  report.set_partial(last_report != 0 && last_report == reports_);
  report.set_number(++reports_);
  recheck_one();
  if (!report.partial()) {
    for (const auto& [group, member] : members_) active_.insert(group);
  }
  for (const GroupId group : std::exchange(active_, {})) add(report, group);
}

void MemberReporter::add(pb::Report& report, GroupId group) {
  resting_.erase(group);
  const auto member = members_.find(group);
  if (member == members_.end()) {
    *report.add_gone() = to_message(group);
    return;
  }
  const pb::MemberReport& added = *report.add_members() = member->second->report();
  if (member->second->at_rest()) {
    resting_[group] = hash_of_report(added);
  } else {
    active_.insert(group);
  }
}

// So that a change which has failed to mark its member cannot stay hidden.
void MemberReporter::recheck_one() {
  auto next = resting_.upper_bound(rechecked_);
  if (next == resting_.end()) next = resting_.begin();
  if (next == resting_.end()) return;
  rechecked_ = next->first;
  if (active_.contains(rechecked_) ||
      hash_of_report(members_.at(rechecked_)->report()) == next->second)
    return;
  reached("BUG: a member has changed unnoticed");
  active_.insert(rechecked_);
}

}  // namespace lhrs
