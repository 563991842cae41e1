#include "server/coordinator/scrubber.h"

#include <spdlog/spdlog.h>

namespace lhrs {

Task<Result<pb::Scrubbed>> Scrubber::scrub(Duration pause) {
  constexpr size_t kGroupsAtOnce = 2;
  constexpr int kMostRounds = 4;
  std::map<GroupId, Pass> passes;
  // A split or merge does not read what it clones, so a group that has received records meanwhile
  // is scrubbed again.
  for (int round = 0; round < kMostRounds; ++round) {
    std::vector<Task<Status>> groups;
    for (const auto& [group, view] : cluster_.map().views()) {
      const auto [pass, is_new] = passes.try_emplace(group);
      if (is_new || groups_.health().history(group).received_at >= pass->second.begun)
        groups.push_back(scrub_group(group, pause, pass->second));
    }
    CO_TRY(co_await all_ok(runtime_, std::move(groups), kGroupsAtOnce));
  }
  pb::Scrubbed total;
  for (const auto& [group, pass] : passes) {
    total.set_checked(total.checked() + pass.found.checked());
    total.set_repaired(total.repaired() + pass.found.repaired());
    total.set_lost(total.lost() + pass.found.lost());
  }
  co_await cluster_.commit(
      {}, [this](pb::Volume& volume) { volume.set_scrubbed_at(runtime_.wall_time()); });
  spdlog::info("scrub: checked {}, repaired {}, lost {}", total.checked(), total.repaired(),
               total.lost());
  co_return total;
}

Task<Status> Scrubber::scrub_group(GroupId group, Duration pause, Pass& pass) {
  const ClusterMap& map = cluster_.map();
  pass.begun = runtime_.now();
  pb::Scrubbed& total = pass.found;
  total.clear_checked();
  total.clear_lost();
  const Duration patience = from_milliseconds(map.settings().io_timeout_ms());
  Time deadline = runtime_.now() + patience;
  bool all_data_seen = true;
  uint64_t from = 0;
  for (int position = 0;;) {
    const pb::View* view = map.view(group);
    // A new group may hold clones before its first bucket is in use.
    const bool receives = !holds_parity(group.file) && view != nullptr &&
                          (groups_.health().history(group).received_at == kNever ||
                           groups_.health().is_serving(group));
    if (!map.in_use(group) && !receives) co_return Ok{};
    if (scheme_.skips_scrub(groups_.health(), group)) co_return Ok{};
    if (view == nullptr || runtime_.now() >= deadline ||
        groups_.health().members_in_sync(*view) < group.size) {
      co_return Error{Code::kDamaged,
                      describe(group) + " is unavailable; start its nodes, or see lhrsfs fsck"};
    }
    if (position >= view->seats_size()) co_return Ok{};
    const bool has_data = std::cmp_less(position, group.size);
    pb::Scrubbed slice;
    if (view->seats(position).role() == pb::ACTIVE) {
      pb::MemberRequest request;
      request.mutable_scrub()->set_from(from);
      request.mutable_scrub()->set_level(
          map.image(group.file).level_of(BucketId{group.number * group.size}));
      const auto response = co_await caller_.call(map.node(NodeId{view->seats(position).node()}),
                                                  member_request(*view, request));
      if (!response) {
        co_await runtime_.sleep(100ms);
        continue;
      }
      slice = response->reply.scrubbed();
    } else if (has_data) {
      all_data_seen = false;
    }
    total.set_checked(total.checked() + slice.checked());
    total.set_repaired(total.repaired() + slice.repaired());
    // Parity members of format 1 also count what a data bucket has reported.
    if (has_data || !all_data_seen) total.set_lost(total.lost() + slice.lost());
    from = slice.next();
    if (!slice.has_next()) ++position;
    co_await runtime_.sleep(pause);
    deadline = runtime_.now() + patience;
  }
}

Task<> Scrubber::keep_schedule() {
  for (;;) {
    const Duration every = from_milliseconds(cluster_.map().settings().scrub_every_ms());
    co_await runtime_.sleep(std::min<Duration>(every / 4, 5s));
    if (Duration(runtime_.wall_time() - cluster_.map().volume().scrubbed_at()) < every) continue;
    if (const auto done = co_await scrub(20ms); !done) {
      spdlog::warn("scrub: {}", done.error().message);
      co_await runtime_.sleep(std::min<Duration>(every, 1h));
    }
  }
}

}  // namespace lhrs
