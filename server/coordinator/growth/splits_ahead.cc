#include "server/coordinator/growth/splits_ahead.h"

#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "server/coordinator/growth/step_calls.h"
#include "server/coordinator/growth/steps.h"

namespace lhrs {
namespace {

constexpr size_t kMostGroupsAhead = 256;

}  // namespace

SplitsAhead::Job::Job(GroupManager& groups, FileId file, pb::FileState first)
    : groups(groups),
      first(std::move(first)),
      senders(group_at(file, this->first.sender())),
      receivers(group_at(file, this->first.receiver())) {
  groups.hold(senders);
  groups.hold(receivers);
}

SplitsAhead::Job::~Job() {
  groups.release(senders);
  groups.release(receivers);
}

// Repairs and moves come first, and their view changes would undo the preparations.
bool SplitsAhead::is_calm() const {
  const WorkLeft& left = groups_.work_left();
  return term_.reports().all_have_stored(0) && left.rebuilds + left.moves + left.awaited == 0;
}

// Each is given by the state after its first split. Only groups of this round can be prepared,
// since the senders of the next one do not all exist yet.
std::vector<pb::FileState> SplitsAhead::due_groups(pb::FileState next) const {
  const ClusterMap& map = term_.map();
  const NodeReports& reports = term_.reports();
  const Limits& limits = term_.runtime.limits();
  const size_t most = std::min(kMostGroupsAhead,
                               size_t{limits.groups_ahead_per_node} * map.node_list().nodes_size());
  std::vector<pb::FileState> due;
  // Several at a time, so that one save founds them all.
  if (2 * jobs_.size() > most || !has_feature(map.volume(), Feature::kSplitsAhead) ||
      next.group_size() != group_size_of(map.settings(), file_) || !is_calm())
    return due;
  const uint32_t end =
      std::min(expected_buckets(map, reports, file_, next), 2U << map.image(file_).level());
  for (size_t ahead = 0; ahead < most; ++ahead) {
    for (uint32_t column = 0; column < next.group_size(); ++column) next = after_split(next);
    // Cloning is quick, and a clone that waits is spoilt by any write to its stripe.
    if (next.buckets() > end || is_worth_cloning(map, reports, limits, file_, next)) break;
    if (!is_receiver(group_at(file_, next.receiver()))) due.push_back(next);
  }
  return due;
}

std::vector<pb::View> SplitsAhead::place(std::vector<pb::FileState>& due) const {
  Placement placement = groups_.placement();
  const auto reserve = [&](const pb::View& view, uint64_t bytes) {
    for (const pb::Seat& seat : view.seats())
      placement.reserve(node_of(seat), static_cast<int64_t>(bytes));
    // As much again, so that copies which could wait never fill a disk.
    return std::ranges::all_of(view.seats(), [&](const pb::Seat& seat) {
      return placement.has_room(node_of(seat), bytes * (jobs_.size() + due.size()));
    });
  };
  for (const auto& [group, job] : jobs_) {
    if (const pb::View* view = term_.map().view(group))
      reserve(*view, receivers_.bytes_to_give(job.first));
  }
  std::vector<pb::View> founded;
  const auto finds_no_room = [&](const pb::FileState& step) {
    const uint64_t bytes = receivers_.bytes_to_give(step);
    if (const pb::View* view = term_.map().view(group_at(file_, step.receiver())))
      return !reserve(*view, bytes);
    auto view = receivers_.place(placement, step, bytes, false);
    if (!view || !reserve(*view, bytes)) return true;
    founded.push_back(std::move(*view));
    return false;
  };
  due.erase(std::ranges::find_if(due, finds_no_room), due.end());
  return founded;
}

Task<> SplitsAhead::extend(pb::FileState next) {
  // Their last step may have been adopted from its bucket.
  std::erase_if(jobs_, [this](const auto& job) { return term_.map().in_use(job.first); });
  std::vector<pb::FileState> due = due_groups(std::move(next));
  if (due.empty()) co_return;
  if (std::vector<pb::View> views = place(due); !views.empty())
    co_await groups_.found(std::move(views));
  for (const pb::FileState& step : due) {
    Job& job =
        jobs_.try_emplace(group_at(file_, step.receiver()), groups_, file_, step).first->second;
    job.task.spawn(keep_prepared(job));
  }
}

Task<> SplitsAhead::hand_over(GroupId receivers) {
  const auto job = jobs_.find(receivers);
  if (job == jobs_.end()) co_return;
  job->second.handed_over = true;
  changed_.notify();
  co_await changed_.until([&] { return job->second.task.empty(); });
}

// Each further pass sends what has changed, and keeps the receivers from dropping their clones.
Task<> SplitsAhead::keep_prepared(Job& job) {
  Runtime& runtime = term_.runtime;
  const auto is_handed_over = [&job] { return job.handed_over; };
  const auto may_begin = [&] {
    return job.handed_over || groups_.health().is_serving(job.receivers);
  };
  while (!job.handed_over) {
    co_await term_.poller.reported().until(may_begin);
    pb::FileState step = job.first;
    for (uint32_t column = 0; column < job.senders.size && !job.handed_over; ++column) {
      if (is_calm()) std::ignore = co_await prepare(step);
      step = after_split(std::move(step));
    }
    co_await changed_.until(is_handed_over, runtime.now() + runtime.limits().time_to_publish / 4);
  }
  changed_.notify();
}

Task<Status> SplitsAhead::prepare(pb::FileState step) {
  CO_LET(pb::Reshape request, request_for_step(term_, file_, step));
  *request.mutable_ahead() = step;
  const GroupId receivers = group_at(file_, step.receiver());
  groups_.note_receipt(receivers, kNever);
  const Finally note([&] { groups_.note_receipt(receivers, term_.runtime.now()); });
  CO_TRY(co_await ask_bucket(term_, file_, step.sender(), term_.map().file(file_),
                             std::move(request)));
  co_return Ok{};
}

}  // namespace lhrs
