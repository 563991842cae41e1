#include "server/coordinator/lhg/parity_file_repair.h"

#include <spdlog/spdlog.h>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/coordinator/lhg/lane_damage.h"

namespace lhrs {
namespace {

// The logs hold the writes of so short an absence.
constexpr Duration kTimeToReturn = 500ms;
constexpr size_t kAuditsAtOnce = 4;

GroupId parity_group(uint32_t bucket) { return {FileId::kParity, bucket, 1}; }

}  // namespace

Task<> ParityFileRepair::run() {
  for (;; co_await runtime_.sleep(20ms)) {
    co_await poller_.reported().wait(runtime_.now() + 250ms);
    note_full_nodes();
    note_steps();
    if (poller_.complete()) co_await turn();
  }
}

void ParityFileRepair::note_full_nodes() {
  // A group that was founded for a split takes no writes until that has found room.
  const auto takes_parity = [this](const auto& member) {
    return member.first.file == FileId::kParity && map_.in_use(member.first);
  };
  state_.full = std::ranges::any_of(reports_.nodes(), [&](const auto& entry) {
    const NodeReports::Entry& node = entry.second;
    return node.up && node.report.free() == 0 && std::ranges::any_of(node.members, takes_parity);
  });
}

void ParityFileRepair::note_steps() {
  if (!poller_.complete() || !growth_.settled()) {
    settled_.reset();
    return;
  }
  const uint64_t step_id = map_.file(FileId::kParity).step_id();
  if (!settled_ || settled_->step_id != step_id) settled_ = {step_id, runtime_.now()};
}

// It has taken a step that was given up while its node was away, and has escaped being emptied.
bool ParityFileRepair::is_astray(const pb::View& view) const {
  const GroupId group = id_of(view.group());
  if (!settled_ || !growth_.settled() ||
      settled_->step_id != map_.file(FileId::kParity).step_id() ||
      reports_.node(view.seats(0)).asked_at <= settled_->since ||
      !groups_.health().is_serving(group))
    return false;
  const pb::BucketReport& bucket = reports_.bucket(group, 0);
  const uint32_t level = map_.image(group.file).level_of(BucketId{group.number});
  if (!bucket.has_shape() || (bucket.open() && bucket.level() == level)) return false;
  reached("parity bucket astray");
  return true;
}

std::vector<GroupId> ParityFileRepair::missing_buckets() const {
  std::vector<GroupId> missing;
  for (uint32_t bucket = 0; bucket < map_.file(FileId::kParity).buckets(); ++bucket) {
    const pb::View* view = map_.view(parity_group(bucket));
    const NodeReports::Entry* node = view == nullptr ? nullptr : &reports_.node(view->seats(0));
    if (view == nullptr || groups_.health().has_lost(*view, view->seats(0)) || is_astray(*view) ||
        (!node->up && runtime_.now() >= node->down_since + kTimeToReturn))
      missing.push_back(parity_group(bucket));
  }
  return missing;
}

bool ParityFileRepair::lacks_data() const {
  return LaneDamage(groups_.health(), state_.given_up).lacks_data();
}

void ParityFileRepair::set_bypassed(bool bypassed) {
  if (state_.bypassed) state_.last_bypass = runtime_.now();
  if (!std::exchange(state_.bypassed, bypassed) && bypassed) poller_.hurry();
}

Task<> ParityFileRepair::turn() {
  const std::vector<GroupId> missing = missing_buckets();
  // While a data bucket is away too, the parity that may return is all that is left of it.
  const bool gives_up = !missing.empty() && !lacks_data();
  const uint64_t since = map_.volume().protection_version();
  // A coordinator that has to rebuild its state must find that the parity is behind.
  const bool known = map_.volume().unprotected() && reports_.half_have_stored(since);
  set_bypassed(gives_up && known);
  state_.obstacle.clear();
  state_.activity = map_.volume().unprotected() ? "encoding the parity file afresh" : "";
  if (!state_.activity.empty() && state_.full)
    state_.obstacle = std::exchange(state_.activity, {}) + " waits: a node's disk is full";
  const std::pair round(since, map_.file(FileId::kParity).step_id());
  if (std::exchange(audited_for_, round) != round || !missing.empty()) audited_.clear();

  if (gives_up && !map_.volume().unprotected()) {
    spdlog::warn("a bucket of the parity file is away; the volume goes on without that file");
    state_.given_up = true;
    co_await cluster_.commit({}, [](pb::Volume& volume) { set_protection(volume, false); });
    state_.given_up = false;
    poller_.hurry();
  } else if (known && !missing.empty()) {
    co_await replace(missing);
  } else if (known && may_audit() && co_await audit()) {
    // A loss that was accepted meanwhile calls for another round.
    co_await cluster_.commit({}, [since](pb::Volume& volume) {
      if (volume.protection_version() == since) set_protection(volume, true);
    });
    reached("parity file caught up");
    poller_.hurry();
  }
}

Task<> ParityFileRepair::replace(std::vector<GroupId> missing) {
  Placement placement = groups_.placement();
  std::map<GroupId, pb::View> views;
  const auto start_empty = [&](pb::View view) {
    view.clear_successor();
    view.mutable_seats(0)->set_blank(true);
    view.mutable_seats(0)->set_role(pb::LEARNER);
    views.try_emplace(id_of(view.group()), std::move(view));
  };
  for (const GroupId group : missing) {
    const pb::View* known = map_.view(group);
    const bool is_up = known != nullptr && reports_.node(node_of(known->seats(0))).up;
    const uint64_t size = 1 + reports_.bucket(group, 0).data_bytes();
    if (is_up && placement.has_room(node_of(known->seats(0)), size)) {
      placement.reserve(node_of(known->seats(0)), static_cast<int64_t>(size));
      start_empty(*known);
      continue;
    }
    pb::View view = known == nullptr ? pb::View() : *known;
    *view.mutable_group() = to_message(group);
    const auto spare = placement.spare(view, Position{}, size);
    if (!spare) {
      state_.activity.clear();
      state_.obstacle =
          is_up ? "no room for the parity file; free some disk space"
                : "no spare node for the parity file; restart the nodes that are down, or add one";
    } else if (known != nullptr && !is_up &&
               !groups_.health().is_overdue(node_of(known->seats(0)))) {
      state_.activity = "waiting for the parity file to return before encoding it afresh";
    } else {
      placement.seat(view, Position{}, *spare);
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
  co_await cluster_.commit(std::move(changed), [this](pb::Volume& volume) {
    pb::FileState& file = *volume.mutable_files(raw(FileId::kParity));
    file.set_step_id(cluster_.next_step_id());
    file.clear_sender();
    file.clear_receiver();
  });
  poller_.hurry();
}

// Every change from now on must go to the buckets that the audit looks at.
bool ParityFileRepair::may_audit() const {
  uint64_t version = 0;
  for (uint32_t bucket = 0; bucket < map_.file(FileId::kParity).buckets(); ++bucket) {
    if (!groups_.health().is_serving(parity_group(bucket))) return false;
    version = std::max(version, map_.view(parity_group(bucket))->version());
  }
  const auto informed = [version](const auto& node) {
    return !node.second.up || node.second.report.map_version() >= version;
  };
  // A node that has just come may have an earlier coordinator's leave to bypass the file.
  const Time bypassed = std::max(state_.last_bypass, reports_.changed_at());
  return runtime_.now() > bypassed + kLease + kLease / 8 && !lacks_data() &&
         std::ranges::all_of(reports_.nodes(), informed);
}

Task<Status> ParityFileRepair::audit() {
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

Task<Status> ParityFileRepair::audit_bucket(uint32_t bucket, uint32_t level) {
  const pb::View* view = map_.view(parity_group(bucket));
  if (view == nullptr) co_return unavailable("the bucket has merged");
  pb::MemberRequest request;
  request.mutable_scrub()->set_level(level);
  request.mutable_scrub()->set_versions_only(true);
  CO_TRY(co_await caller_.call(map_.node(NodeId{view->seats(0).node()}),
                               member_request(*view, std::move(request))));
  audited_.insert(bucket);
  co_return Ok{};
}

// Writers must not wait for the end of an audit to bypass the file.
Task<Status> ParityFileRepair::watch() {
  while (missing_buckets().empty()) {
    note_full_nodes();
    co_await runtime_.sleep(100ms);
  }
  co_return unavailable("a bucket is away again");
}

}  // namespace lhrs
