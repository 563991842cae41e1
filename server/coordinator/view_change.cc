#include "server/coordinator/view_change.h"

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// Clocks may run up to a twentieth fast or slow.
Duration with_drift(Duration lease) { return lease + lease / 8; }

}  // namespace

bool has_blank_seats(const pb::View& view) {
  return std::ranges::any_of(view.seats(), &pb::Seat::blank);
}

ViewChange::ViewChange(Runtime& runtime, Caller& caller, Ledger& ledger, pb::View wanted,
                       Time last_grant)
    : runtime_(runtime),
      caller_(caller),
      ledger_(ledger),
      group_size_(ledger.map().group_size()),
      old_(*ledger.map().view(id_of(wanted.group()))),
      next_(std::move(wanted)),
      last_grant_(last_grant) {
  next_.set_epoch(ledger.next_epoch());
}

Task<Status> ViewChange::run() {
  co_await seal();
  CO_TRY(has_blank_seats(next_) ? choose_for_blank_seats() : choose_sources());
  CO_TRY(co_await tell_members([this](const pb::Seat& seat, pb::MemberRequest& request) {
    *request.mutable_prepare() = prepare_;
    request.mutable_prepare()->set_mode(modes_.at(seat.position()));
  }));
  if (const Time end = end_of_old_leases(); end > runtime_.now()) {
    reached("old leader's lease waited out");
    co_await runtime_.sleep(end - runtime_.now());
  }
  // A node that joined meanwhile may have brought a later view than the one this began from.
  if (ledger_.map().view(id_of(old_.group()))->version() != old_.version()) {
    co_return unavailable("the view changed meanwhile");
  }
  next_.set_lost(false);
  for (pb::Seat& seat : *next_.mutable_seats()) {
    seat.set_blank(false);
    if (seat.role() == pb::ABSENT) continue;
    seat.set_role(modes_.at(seat.position()) == pb::Prepare::LEARN ? pb::LEARNER : pb::ACTIVE);
    if (seat.role() == pb::ACTIVE) seat.set_fresh(false);
  }
  co_await ledger_.commit({next_});
  // On every member's disk before it serves, so that a coordinator without state finds it.
  CO_TRY(co_await tell_members(
      [this](const pb::Seat&, pb::MemberRequest& request) { *request.mutable_install() = next_; }));
  co_return co_await tell_members(
      [](const pb::Seat&, pb::MemberRequest& request) { request.mutable_start(); });
}

Task<Result<Response>> ViewChange::call(const pb::Seat& seat, pb::MemberRequest request) {
  if (seat.role() == pb::ABSENT) co_return unavailable("absent");
  co_return co_await caller_.call(ledger_.map().node(NodeId{seat.node()}),
                                  member_request(next_.group(), next_.epoch(), std::move(request)));
}

Task<> ViewChange::seal() {
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat& seat : next_.seats()) {
    pb::MemberRequest request;
    request.mutable_seal()->set_position(seat.position());
    request.mutable_seal()->set_blank(seat.blank());
    calls.push_back(call(seat, std::move(request)));
  }
  const auto responses = co_await all(runtime_, std::move(calls));
  sealed_at_ = runtime_.now();
  for (pb::Seat& seat : *next_.mutable_seats()) {
    const Result<Response>& response = responses[seat.position()];
    if (!response || std::cmp_not_equal(response->reply.sealed().columns_size(), group_size_)) {
      seat.set_role(pb::ABSENT);
      continue;
    }
    const pb::Sealed& sealed = sealed_[seat.position()] = response->reply.sealed();
    const bool candidate = sealed.whole() && sealed.joined_epoch() >= old_.epoch();
    modes_[seat.position()] = candidate ? pb::Prepare::ROLL_FORWARD : pb::Prepare::LEARN;
  }
}

std::optional<uint32_t> ViewChange::most_advanced(uint32_t column) const {
  std::optional<uint32_t> best;
  const auto applied = [&](uint32_t position) {
    return sealed_.at(position).columns(static_cast<int>(column)).applied();
  };
  for (const auto& [position, mode] : modes_) {
    if (mode != pb::Prepare::ROLL_FORWARD || !covers(position, column, group_size_)) continue;
    if (!best || applied(position) > applied(*best)) best = position;
  }
  return best;
}

Status ViewChange::choose_sources() {
  prepare_.clear_sources();
  const auto candidates = std::ranges::count_if(
      modes_, [](const auto& mode) { return mode.second == pb::Prepare::ROLL_FORWARD; });
  if (candidates < group_size_) return unavailable("too few members are complete");
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const uint32_t best = most_advanced(column).value_or(0);
    const pb::Sealed::Column& newest = sealed_.at(best).columns(column);
    for (auto& [position, mode] : modes_) {
      // Only a disk that lost what it had synced can be behind the log.
      if (mode == pb::Prepare::ROLL_FORWARD && covers(position, column, group_size_) &&
          sealed_.at(position).columns(column).applied() < newest.trimmed()) {
        mode = pb::Prepare::LEARN;
        return choose_sources();
      }
    }
    pb::Prepare::Source& source = *prepare_.add_sources();
    source.set_node(next_.seats(static_cast<int>(best)).node());
    source.set_applied(newest.applied());
  }
  return Ok{};
}

// A new group is blank throughout. After a loss, the data buckets that are left define the group.
Status ViewChange::choose_for_blank_seats() {
  const bool all_blank = std::ranges::all_of(next_.seats(), &pb::Seat::blank);
  if (modes_.size() < group_size_) return unavailable("too few members answer");
  for (auto& [position, mode] : modes_) {
    if (position >= group_size_) mode = pb::Prepare::LEARN;
    if (next_.seats(static_cast<int>(position)).blank()) mode = pb::Prepare::START_EMPTY;
  }
  const GroupId group = id_of(next_.group());
  const FileImage image = ledger_.map().image(group.file);
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const pb::Seat& seat = next_.seats(column);
    if (!all_blank && (seat.role() == pb::ABSENT || modes_.at(column) == pb::Prepare::LEARN)) {
      return unavailable("a data bucket is missing");
    }
    pb::Prepare::Source& source = *prepare_.add_sources();
    if (!seat.blank()) {
      source.set_node(seat.node());
      source.set_applied(sealed_.at(column).columns(column).applied());
      continue;
    }
    pb::BucketState& state = *source.mutable_blank();
    if (const uint32_t bucket = group.number * group_size_ + column; bucket < image.buckets()) {
      state.set_level(image.level_of(BucketId{bucket}));
      state.set_lost(next_.lost());
    }
  }
  return Ok{};
}

Time ViewChange::end_of_old_leases() const {
  Time end;
  if (old_.epoch() == 0) return end;
  for (int column = 0; std::cmp_less(column, group_size_); ++column) {
    const pb::Seat* leader = leader_of(old_, column, group_size_);
    const auto sealed = leader == nullptr ? sealed_.end() : sealed_.find(leader->position());
    // A spare or an empty folder in the leader's seat says nothing of the leader.
    if (sealed != sealed_.end() && sealed->second.joined_epoch() >= old_.epoch() &&
        sealed->second.whole() && !next_.lost())
      continue;
    end = std::max(end, last_grant_ + with_drift(kLease));
    if (has_blank_seats(next_)) end = std::max(end, sealed_at_ + with_drift(kLease));
    for (const auto& [position, member] : sealed_) {
      end = std::max(end,
                     sealed_at_ + with_drift(from_milliseconds(member.columns(column).lease_ms())));
    }
  }
  return end;
}

Task<Status> ViewChange::tell_members(
    std::function<void(const pb::Seat&, pb::MemberRequest&)> fill) {
  std::vector<Task<Result<Response>>> calls;
  std::vector<uint32_t> nodes;
  for (const pb::Seat& seat : next_.seats()) {
    if (seat.role() == pb::ABSENT) continue;
    pb::MemberRequest request;
    fill(seat, request);
    calls.push_back(call(seat, std::move(request)));
    nodes.push_back(seat.node());
  }
  const auto responses = co_await all(runtime_, std::move(calls));
  for (size_t i = 0; i < responses.size(); ++i) {
    if (responses[i]) continue;
    culprit_ = nodes[i];
    co_return responses[i].error();
  }
  co_return Ok{};
}

}  // namespace lhrs
