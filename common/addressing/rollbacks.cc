#include "common/addressing/rollbacks.h"

#include <algorithm>

namespace lhrs {
namespace {

// Four crashes of the largest group.
constexpr int kMostRollbacks = 128;

bool same_site(const pb::Site& a, const pb::Site& b) {
  return a.bucket() == b.bucket() && a.group_size() == b.group_size();
}

void forget_up_to(Rollbacks& list, uint64_t epoch) {
  const auto found = std::ranges::find(list, false, &pb::Rollback::has_site);
  pb::Stamp& kept = *(found == list.end() ? *list.Add() : *found).mutable_kept();
  kept.set_epoch(std::max(kept.epoch(), epoch));
}

}  // namespace

void add_rollback(Rollbacks& list, const pb::Rollback& rollback) {
  if (!rollback.has_site()) {
    forget_up_to(list, rollback.kept().epoch());
  } else if (std::ranges::none_of(list, [&](const pb::Rollback& known) {
               return same_site(known.site(), rollback.site()) &&
                      known.kept().epoch() == rollback.kept().epoch();
             })) {
    *list.Add() = rollback;
  }
  while (list.size() > kMostRollbacks) {
    // An abandoned member needs its entry when it returns, so those go last.
    const auto oldest = std::ranges::min_element(list, {}, [](const pb::Rollback& entry) {
      return std::tuple(!entry.has_site(), entry.abandoned(), entry.kept().epoch());
    });
    const uint64_t epoch = oldest->kept().epoch();
    list.erase(oldest);
    forget_up_to(list, epoch);
  }
}

bool was_undone(const pb::LogPosition& position, const Rollbacks& list) {
  const pb::Stamp& stamp = position.stamp();
  return std::ranges::any_of(list, [&](const pb::Rollback& rollback) {
    if (!rollback.has_site()) return stamp.epoch() <= rollback.kept().epoch();
    return same_site(rollback.site(), position.site()) &&
           stamp.epoch() == rollback.kept().epoch() && stamp.number() > rollback.kept().number();
  });
}

}  // namespace lhrs
