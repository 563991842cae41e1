#include "server/coordinator/parity_keeper.h"

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// The logs hold the writes of so short an absence.
constexpr Duration kTimeToReturn = 500ms;
constexpr size_t kAuditsAtOnce = 4;

GroupId parity_group(uint32_t bucket) { return {FileId::kParity, bucket, 1}; }

}  // namespace

Task<> ParityKeeper::run() {
  for (;; co_await runtime_.sleep(20ms)) {
    co_await roster_.reported().wait(runtime_.now() + 250ms);
    note_full_nodes();
    if (roster_.complete()) co_await turn();
  }
}

void ParityKeeper::note_full_nodes() {
  roster_.parity_is_full = std::ranges::any_of(roster_.nodes(), [](const auto& entry) {
    const Roster::Entry& node = entry.second;
    return node.up && node.report.free() == 0 &&
           std::ranges::any_of(node.members, [](const auto& member) {
             return member.first.file == FileId::kParity;
           });
  });
}

std::vector<GroupId> ParityKeeper::missing_buckets() const {
  std::vector<GroupId> missing;
  for (uint32_t bucket = 0; bucket < map_.file(FileId::kParity).buckets(); ++bucket) {
    const pb::View* view = map_.view(parity_group(bucket));
    const Roster::Entry* node = view == nullptr ? nullptr : &roster_.node(view->seats(0).node());
    if (view == nullptr || steward_.has_lost(*view, view->seats(0)) ||
        (!node->up && runtime_.now() >= node->down_since + kTimeToReturn))
      missing.push_back(parity_group(bucket));
  }
  return missing;
}

Task<> ParityKeeper::turn() {
  const std::vector<GroupId> missing = missing_buckets();
  // While a data bucket is away too, the parity that may return is all that is left of it.
  const bool gives_up = !missing.empty() && steward_.lane_damage().lacking.empty();
  const uint64_t since = map_.volume().protection_version();
  // A coordinator that has to rebuild its state must find that the parity is behind.
  const bool known = map_.volume().unprotected() && roster_.half_have_stored(since);
  roster_.set_excusing(gives_up && known);
  obstacle_.clear();
  activity_ = map_.volume().unprotected() ? "encoding the parity file afresh" : "";
  if (!activity_.empty() && roster_.parity_is_full)
    obstacle_ = std::exchange(activity_, {}) + " waits: a node's disk is full";
  const std::pair round(since, map_.file(FileId::kParity).ticket());
  if (std::exchange(audited_for_, round) != round || !missing.empty()) audited_.clear();

  if (gives_up && !map_.volume().unprotected()) {
    spdlog::warn("a bucket of the parity file is away; the volume goes on without that file");
    steward_.parity_is_given_up = true;
    co_await ledger_.commit({}, [](pb::Volume& volume) { set_protection(volume, false); });
    steward_.parity_is_given_up = false;
    roster_.hurry();
  } else if (known && !missing.empty()) {
    co_await replace(missing);
  } else if (known && may_audit() && co_await audit()) {
    // A loss that was accepted meanwhile calls for another round.
    co_await ledger_.commit({}, [since](pb::Volume& volume) {
      if (volume.protection_version() == since) set_protection(volume, true);
    });
    reached("parity file caught up");
    roster_.hurry();
  }
}

Task<> ParityKeeper::replace(std::vector<GroupId> missing) {
  Placement placement = steward_.placement();
  std::map<GroupId, pb::View> views;
  const auto start_empty = [&](pb::View view) {
    view.clear_heir();
    view.mutable_seats(0)->set_blank(true);
    view.mutable_seats(0)->set_role(pb::LEARNER);
    views.try_emplace(id_of(view.group()), std::move(view));
  };
  for (const GroupId group : missing) {
    const pb::View* known = map_.view(group);
    const bool is_up = known != nullptr && roster_.node(known->seats(0).node()).up;
    const uint64_t size = 1 + roster_.bucket(group, 0).data_bytes();
    if (is_up && placement.has_room(known->seats(0).node(), size)) {
      placement.reserve(known->seats(0).node(), static_cast<int64_t>(size));
      start_empty(*known);
      continue;
    }
    pb::View view = known == nullptr ? pb::View() : *known;
    *view.mutable_group() = to_message(group);
    const auto spare = placement.spare(view, 0, size);
    if (!spare) {
      activity_.clear();
      obstacle_ =
          is_up ? "no room for the parity file; free some disk space"
                : "no spare node for the parity file; restart the nodes that are down, or add one";
    } else if (known != nullptr && !is_up && !steward_.is_overdue(known->seats(0).node())) {
      activity_ = "waiting for the parity file to return before encoding it afresh";
    } else {
      placement.seat(view, 0, *spare);
      start_empty(std::move(view));
    }
  }
  if (views.empty()) co_return;

  // The lost bucket may have been alone in knowing of a step, so then none can be trusted.
  for (const auto& [group, view] : map_.views()) {
    if (group.file == FileId::kParity && !view.seats().empty() && !growth_.settled())
      start_empty(view);
  }
  reached("parity bucket made anew");
  std::vector<pb::View> changed;
  changed.reserve(views.size());
  for (auto& [group, view] : views) changed.push_back(std::move(view));
  co_await ledger_.commit(std::move(changed), [this](pb::Volume& volume) {
    pb::FileState& file = *volume.mutable_files(raw(FileId::kParity));
    file.set_ticket(ledger_.next_epoch());
    file.clear_giver();
    file.clear_receiver();
  });
  roster_.hurry();
}

// Every change from now on must go to the buckets that the audit looks at.
bool ParityKeeper::may_audit() const {
  uint64_t version = 0;
  for (uint32_t bucket = 0; bucket < map_.file(FileId::kParity).buckets(); ++bucket) {
    if (!steward_.serving(parity_group(bucket))) return false;
    version = std::max(version, map_.view(parity_group(bucket))->version());
  }
  const auto informed = [version](const auto& node) {
    return !node.second.up || node.second.report.map_version() >= version;
  };
  // A node that has just come may have an earlier coordinator's excuse.
  const Time excused = std::max(roster_.last_excuse(), roster_.changed_at());
  return runtime_.now() > excused + kLease + kLease / 8 && steward_.lane_damage().lacking.empty() &&
         std::ranges::all_of(roster_.nodes(), informed);
}

Task<Status> ParityKeeper::audit() {
  const FileImage image = map_.image(FileId::kParity);
  std::vector<Task<Status>> buckets;
  for (uint32_t bucket = 0; bucket < image.buckets(); ++bucket) {
    if (!audited_.contains(bucket))
      buckets.push_back(audit_bucket(bucket, image.level_of(BucketId{bucket})));
  }
  std::vector<Task<Status>> endings;
  endings.push_back(all_ok(runtime_, std::move(buckets), kAuditsAtOnce));
  endings.push_back(watch());
  co_return co_await first_of(runtime_, std::move(endings));
}

Task<Status> ParityKeeper::audit_bucket(uint32_t bucket, uint32_t level) {
  const pb::View* view = map_.view(parity_group(bucket));
  if (view == nullptr) co_return unavailable("the bucket has merged");
  pb::MemberRequest request;
  request.mutable_scrub()->set_level(level);
  request.mutable_scrub()->set_versions_only(true);
  CO_TRY(co_await caller_.call(map_.node(NodeId{view->seats(0).node()}),
                               member_request(view->group(), view->epoch(), std::move(request))));
  audited_.insert(bucket);
  co_return Ok{};
}

// Writers must not wait for the end of an audit to be excused.
Task<Status> ParityKeeper::watch() {
  while (missing_buckets().empty()) {
    note_full_nodes();
    co_await runtime_.sleep(100ms);
  }
  co_return unavailable("a bucket is away again");
}

}  // namespace lhrs
