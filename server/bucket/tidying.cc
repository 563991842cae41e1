#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

constexpr size_t kRecordsPerSlice = 64;
// A record that is moved while its neighbours are being deleted is likely to be deleted next.
constexpr Duration kQuietBeforeCompacting = 500ms;

}  // namespace

bool Bucket::untidy() const { return !peers_.shelf().strays(column_, 1).empty(); }

bool Bucket::may_compact() const {
  return peers_.runtime().now() >= last_removal_ + kQuietBeforeCompacting;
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
    co_await peers_.runtime().sleep(done ? 0ms : 100ms);
  }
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
  std::vector<Located> records;
  size_t seen = 0;
  uint64_t bytes = 0;
  peers_.shelf().list(column_, std::string(cursor), "", [&](std::string_view name, Rank rank) {
    cursor = name;
    more = seen++ == kRecordsPerSlice || bytes >= peers_.shelf().store().ranks().largest_record();
    if (Located record = reader_.at(rank); !more && !owns(record.cell.key().hash())) {
      bytes += is_stripe(rank) ? 0 : record.cell.length();
      records.push_back(std::move(record));
    }
    return !more;
  });
  Editor editor(peers_, column_);
  for (const Located& record : records) CO_TRY(co_await disown(editor, record));
  if (!more) (*editor.delta.message.mutable_state() = state()).set_leftovers(false);
  if (!more || !records.empty()) submit(editor);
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
  for (const Rank rank : peers_.shelf().strays(column_, kRecordsPerSlice)) {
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
