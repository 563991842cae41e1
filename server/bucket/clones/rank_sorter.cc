#include "server/bucket/clones/rank_sorter.h"

#include "common/runtime/coverage.h"
#include "server/bucket/clones/clone_calls.h"

namespace lhrs {

Task<Status> RankSorter::begin_round(bool last) {
  const uint32_t generation = sender_.generation() + 1;
  if (generation > kLastGeneration) co_return invalid("the group has no generation left");
  pb::MemberRequest request;
  request.mutable_close_ranks()->set_generation(generation);
  if (last) {
    request.mutable_close_ranks()->set_hold(parting_.splits() ? pb::CloseRanks::FOR_SPLIT
                                                              : pb::CloseRanks::FOR_MERGE);
  }
  CO_TRY(co_await tell_leaders(peers_, peers_.view(), std::move(request)));
  const RankStore& store = peers_.shard().store().ranks();
  for (uint32_t size_class = class_for(store.page_size() + 1, store.page_size());
       size_class <= class_for(store.largest_record(), store.page_size()); ++size_class) {
    unlisted_.push_back(
        {make_series(size_class, first_open_, 0), make_series(size_class, generation, 0)});
    // Clients write whole stripes only, and the sender comes upon those.
    if (first_open_ == 0)
      unlisted_.push_back({make_stripe_rank(size_class, 0), make_stripe_rank(size_class + 1, 0)});
  }
  first_open_ = generation;
  co_return Ok{};
}

Task<Result<uint64_t>> RankSorter::work() {
  if (!planned_.empty()) co_return co_await move_batch();
  CO_TRY(co_await list_page());
  co_return 0;
}

Task<Status> RankSorter::list_page() {
  const Range range = unlisted_.front();
  pb::MemberRequest request;
  request.mutable_list_cells()->set_from(raw(range.from));
  request.mutable_list_cells()->set_to(raw(range.to));
  CO_LET(const Response response,
         co_await peers_.call(*active_parity(peers_.view()), std::move(request)));
  const pb::RankCells& page = response.reply.rank_cells();
  if (page.ranks_size() != page.shares_size() || Rank{page.end()} <= range.from)
    co_return invalid("a parity bucket has sent no cells");
  for (int i = 0; i < page.ranks_size(); ++i) consider(Rank{page.ranks(i)}, page.shares(i).cells());
  unlisted_.front().from = Rank{page.end()};
  if (Rank{page.end()} >= range.to) unlisted_.pop_front();
  if (unlisted_.empty() || class_of(unlisted_.front().from) != class_of(range.from) ||
      parted_.size() + sparse_.size() >= peers_.runtime().limits().records_per_sort)
    plan();
  co_return Ok{};
}

void RankSorter::consider(Rank rank, const Cells& cells) {
  const Parting::Census census = parting_.count(cells);
  const uint32_t owned = census.staying + census.leaving;
  // The sweeper sees to the dead cells beside records that stay.
  if (owned == 0 || census.staged > 0 || (census.leaving == 0 && census.others > 0)) return;
  ++considered_;
  Records records = parting_.records_of(rank, cells);
  if (census.leaving > 0 && !census.leaves_whole()) {
    std::ranges::move(records, std::back_inserter(parted_));
  } else if (is_sparse(owned, peers_.group_size())) {
    sparse_.push_back(std::move(records));
  } else {
    note_whole(rank, records);
  }
}

// Only a sort fills the gaps of closed ranks, and it pays once they are many. If the records are
// mostly in the same columns, none does.
void RankSorter::plan() {
  Records thin;
  for (const Records& records : sparse_) thin.insert(thin.end(), records.begin(), records.end());
  if (parting_.sort(thin).size() + std::exchange(considered_, 0) / 8 < sparse_.size()) {
    reached("sparse ranks sorted");
    std::ranges::move(thin, std::back_inserter(parted_));
  } else {
    for (const Records& records : sparse_) note_whole(records.front().rank, records);
  }
  sparse_.clear();
  planned_ = parting_.sort(std::exchange(parted_, {}));
}

Task<Result<uint64_t>> RankSorter::move_batch() {
  // A parity member fetches all columns.
  const uint64_t most = kLargestRecordsPerClone * peers_.shard().store().ranks().largest_record();
  pb::MemberRequest request;
  pb::Clone& clones = *request.mutable_adopt_clones();
  uint64_t bytes = 0;
  for (; !planned_.empty() && bytes < most &&
         std::cmp_less(clones.stripes_size(), peers_.runtime().limits().records_per_export);
       planned_.pop_back()) {
    add_clone(peers_, clones, planned_.back());
    const Rank rank{clones.stripes().rbegin()->rank()};
    note_whole(rank, planned_.back());
    bytes += capacity_of(rank) * planned_.back().size();
  }
  const Status staged = co_await stage_on_all(peers_, peers_.view(), clones);
  CO_TRY(co_await tell_leaders(peers_, peers_.view(), std::move(request)));
  CO_TRY(staged);
  co_return bytes;
}

void RankSorter::note_whole(Rank rank, const Records& records) {
  if (parting_.leaves(records.front().cell) &&
      std::ranges::count(records, sender_.number(), &Parting::Record::column) == 0)
    strays_.push_back(rank);
}

}  // namespace lhrs
