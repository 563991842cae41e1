#include "server/coordinator/scrubber.h"

#include <spdlog/spdlog.h>

namespace lhrs {

Task<Result<pb::Scrubbed>> Scrubber::scrub(Duration pause) {
  constexpr size_t kGroupsAtOnce = 2;
  pb::Scrubbed total;
  std::set<GroupId> seen;
  // The second round is for the groups that records have moved to meanwhile.
  for (int round = 0; round < 2; ++round) {
    std::vector<Task<Status>> groups;
    for (const GroupId group : cluster_.map().groups()) {
      if (seen.insert(group).second) groups.push_back(scrub_group(group, pause, total));
    }
    CO_TRY(co_await all_ok(runtime_, std::move(groups), kGroupsAtOnce));
  }
  co_await cluster_.commit(
      {}, [this](pb::Volume& volume) { volume.set_scrubbed_at(runtime_.wall_time()); });
  spdlog::info("scrub: checked {}, repaired {}, lost {}", total.checked(), total.repaired(),
               total.lost());
  co_return total;
}

Task<Status> Scrubber::scrub_group(GroupId group, Duration pause, pb::Scrubbed& total) {
  const ClusterMap& map = cluster_.map();
  const Duration patience = from_milliseconds(map.settings().io_timeout_ms());
  Time deadline = runtime_.now() + patience;
  bool all_data_seen = true;
  uint64_t from = 0;
  for (int position = 0;;) {
    if (!map.in_use(group)) co_return Ok{};
    const pb::View* view = map.view(group);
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
