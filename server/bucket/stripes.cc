// A bucket's part in stripes: hidden cells are staged for a client, and swept once they are dead.

#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

constexpr Duration kSweepEvery = 500ms;
// The other records of a stripe mostly die as well, and then none has to be read.
constexpr Duration kTimeForNeighbours = 3s;

}  // namespace

Task<Status> Bucket::stage(const pb::Stage& request) {
  CO_LET(const Lock::Guard guard, co_await enter(true));
  if (!state().open() && !(request.has_column() && state().importing()))
    co_return Error{Code::kConflict, "the bucket is not in use"};
  Editor editor(peers_, column_);
  for (const pb::Stage::Stripe& stripe : request.stripes()) {
    const Rank rank{stripe.rank()};
    if (reader_.at(rank).cell.has_key()) co_return Error{Code::kConflict, "the rank is taken"};
    editor.stage(rank, stripe.length(), checksum_in(stripe, column_));
  }
  submit(editor);
  co_return Ok{};
}

bool Bucket::is_older(const pb::Cell& cell, Duration age) const {
  const uint64_t number = cell.stamp().epoch() == peers_.view().epoch() ? cell.stamp().number() : 0;
  const auto first =
      std::ranges::lower_bound(sweeps_, number, {}, [](const auto& sweep) { return sweep.second; });
  return first != sweeps_.end() && first->first + age <= peers_.runtime().now();
}

// The buckets of a group give their records away in turn, and a stripe's records go together.
bool Bucket::neighbours_give_next() const {
  const GroupId group = id_of(peers_.view().group());
  const pb::FileState& file = peers_.host().map.file(group.file);
  if (!file.has_giver() || group_at(group.file, file.giver()) != group || replicator_.full())
    return false;
  const bool merges = file.giver().bucket() > file.receiver().bucket();
  return file.giver().bucket() % group.size != (merges ? 0 : group.size - 1);
}

Task<> Bucket::keep_sweeping() {
  Runtime& runtime = peers_.runtime();
  for (;;) {
    co_await removed_.until([this] { return column().record.hidden() > 0; });
    co_await runtime.sleep(kSweepEvery);
    const Duration memory = std::max(runtime.limits().time_to_publish, kTimeForNeighbours);
    while (sweeps_.size() > 1 && sweeps_[1].first + memory <= runtime.now()) sweeps_.pop_front();
    sweeps_.emplace_back(runtime.now(), replicator_.applied());
    if (neighbours_give_next()) spare_dead_until_ = runtime.now() + kTimeForNeighbours;
    for (Rank from{};;) {
      const std::vector<Rank> ranks =
          peers_.shelf().hidden(column_, from, runtime.limits().ranks_per_slice);
      if (ranks.empty() || !co_await sweep(ranks)) break;
      from = Rank{raw(ranks.back()) + 1};
    }
  }
}

Task<Status> Bucket::sweep(const std::vector<Rank>& ranks) {
  std::vector<Rank> due;
  std::ranges::copy_if(ranks, std::back_inserter(due), [this](Rank rank) {
    const pb::Cell cell = reader_.at(rank).cell;
    return cell.state() == pb::Cell::DEAD || cell.stamp().epoch() != peers_.view().epoch() ||
           is_older(cell, peers_.runtime().limits().time_to_publish);
  });
  if (due.empty()) co_return Ok{};
  CO_LET(const std::set<Rank> void_ranks, co_await find_void(due));
  CO_TRY(co_await leave_out_endangered(due));
  while (!due.empty()) CO_TRY(co_await peers_.host().pacer.run(sweep_slice(due, void_ranks)));
  co_return Ok{};
}

Task<Result<std::set<Rank>>> Bucket::find_void(const std::vector<Rank>& ranks) {
  std::set<Rank> found;
  const auto& seats = peers_.view().seats();
  const auto parity = std::ranges::find_if(seats, [this](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE && seat.position() >= peers_.group_size();
  });
  if (parity == seats.end()) co_return found;
  pb::MemberRequest request;
  for (const Rank rank : ranks) request.mutable_find_void()->add_ranks(raw(rank));
  CO_LET(const Response response, co_await peers_.call(*parity, std::move(request)));
  for (const uint64_t rank : response.reply.ranks().ranks()) found.insert(Rank{rank});
  co_return found;
}

Task<Result<uint64_t>> Bucket::sweep_slice(std::vector<Rank>& ranks,
                                           const std::set<Rank>& void_ranks) {
  CO_LET(Lock::Guard guard, co_await enter(true));
  Editor editor(peers_, column_);
  uint64_t bytes = 0;
  for (; !ranks.empty() && bytes < peers_.shelf().store().ranks().largest_record();
       ranks.pop_back()) {
    const Located record = reader_.at(ranks.back());
    if (record.cell.state() == pb::Cell::STAGED) {
      reached("unpublished stripe given up");
      editor.bury(record);
    } else if (record.cell.state() == pb::Cell::DEAD) {
      const bool is_void = void_ranks.contains(record.rank);
      if (!is_void && (!is_older(record.cell, kTimeForNeighbours) ||
                       peers_.runtime().now() < spare_dead_until_))
        continue;
      reached(is_void ? "void stripe dropped" : "dead cell taken out of its stripe");
      CO_TRY(co_await editor.purge(record, is_void));
      bytes += is_void ? 0 : record.cell.length();
    }
  }
  if (!editor.delta.message.changes().empty()) submit(editor);
  CO_TRY(co_await settle(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs
