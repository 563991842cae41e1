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

bool was_undone(const pb::Site& site, Epoch epoch, const LogMark& mark, const Rollbacks& list) {
  return std::ranges::any_of(list, [&](const pb::Rollback& rollback) {
    if (!rollback.has_site()) return raw(epoch) <= rollback.kept().epoch();
    const DeltaNumber kept{rollback.kept().number()};
    return same_site(rollback.site(), site) && raw(epoch) == rollback.kept().epoch() &&
           mark.number > kept && mark != LogMark{kept + 1, rollback.client(), rollback.sequence()};
  });
}

}  // namespace lhrs
