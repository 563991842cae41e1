#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

// A record that is moved while its neighbours are being deleted is likely to be deleted next.
constexpr Duration kQuietBeforeCompacting = 500ms;

}  // namespace

bool Bucket::untidy() const { return !peers_.shelf().strays(column_, 1).empty(); }

// An absent member's copy is all that could repair a record that has rotted, and only at its rank.
bool Bucket::may_compact() const {
  return peers_.all_present() && !state().salvaging() &&
         peers_.runtime().now() >= last_removal_ + kQuietBeforeCompacting;
}

Task<> Bucket::keep_tidy() {
  for (;;) {
    co_await removed_.until([this] { return state().leftovers() || untidy(); });
    Status done = unavailable("not yet");
    if (state().leftovers()) {
      done = co_await drop_leftovers();
    } else if (may_compact()) {
      done = co_await peers_.host().pacer.run(compact_slice());
    }
    const bool waits_for_members =
        !peers_.all_present() && (!state().leftovers() || !endangered_.empty());
    co_await peers_.runtime().sleep(waits_for_members ? 1s : done ? 0ms : 100ms);
  }
}

Task<Status> Bucket::leave_out_endangered(std::vector<Rank>& ranks) {
  const auto is_known = [this](Rank rank) { return endangered_.contains(rank); };
  std::erase_if(ranks, is_known);
  CO_LET(std::set<Rank> found, co_await find_endangered(peers_, ranks));
  endangered_.merge(found);
  std::erase_if(ranks, is_known);
  co_return Ok{};
}

Task<Status> Bucket::drop_leftovers() {
  const uint64_t round = leftover_rounds_;
  std::string cursor;
  for (bool more = true; more; co_await peers_.runtime().yield()) {
    CO_TRY(co_await peers_.host().pacer.run(drop_slice(cursor, round, more)));
  }
  co_return Ok{};
}

Task<Result<uint64_t>> Bucket::drop_slice(std::string& cursor, uint64_t round, bool& more) {
  CO_LET(Lock::Guard guard, co_await enter(true));
  more = false;
  if (leftover_rounds_ != round) co_return 0;
  std::vector<Rank> ranks;
  size_t seen = 0;
  uint64_t bytes = 0;
  peers_.shelf().list(column_, std::string(cursor), "", [&](std::string_view name, Rank rank) {
    cursor = name;
    more = seen++ == peers_.runtime().limits().records_per_tidying ||
           bytes >= peers_.shelf().store().ranks().largest_record();
    if (const Located record = reader_.at(rank); !more && !owns(record.cell.key().hash())) {
      bytes += is_stripe(rank) ? 0 : record.cell.length();
      ranks.push_back(rank);
    }
    return !more;
  });
  Editor editor(peers_, column_);
  CO_TRY(co_await leave_out_endangered(ranks));
  for (const Rank rank : ranks) CO_TRY(co_await disown(editor, reader_.at(rank)));
  const auto is_leftover = [this](Rank rank) {
    const pb::Cell cell = reader_.at(rank).cell;
    return is_live(cell) && !owns(cell.key().hash());
  };
  const bool ends = !more && std::ranges::none_of(endangered_, is_leftover);
  if (ends) (*editor.delta.message.mutable_state() = state()).set_leftovers(false);
  if (ends || !ranks.empty()) submit(editor);
  CO_TRY(co_await settle(std::move(guard), false));
  co_return 0;
}

// 5.9: a record group costs as much parity when half of its cells are empty.
Task<Result<uint64_t>> Bucket::compact_slice() {
  CO_LET(Lock::Guard guard, co_await enter(true));
  // A split may have come first, and what it has left must not get new ranks.
  if (state().leftovers()) co_return 0;
  Editor editor(peers_, column_);
  uint64_t bytes = 0;
  for (const Rank rank :
       peers_.shelf().strays(column_, peers_.runtime().limits().records_per_tidying)) {
    const Located record = reader_.at(rank);
    CO_TRY(co_await editor.move(record));
    // Under lhg, the copy that a split has made has the old rank.
    if (on_change_) on_change_(record.cell.key().name());
    bytes += capacity_of(rank);
    if (bytes >= peers_.shelf().store().ranks().largest_record() / 2) break;
  }
  reached("ranks compacted");
  if (bytes > 0) replicator_.submit(std::move(editor.delta), {});
  CO_TRY(co_await settle(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs
