#include "common/runtime/coverage.h"
#include "server/bucket/bucket.h"

namespace lhrs {
namespace {

constexpr size_t kRecordsPerSlice = 64;
// A record that is moved while its neighbours are being deleted is likely to be deleted next.
constexpr Duration kQuietBeforeCompacting = 500ms;

}  // namespace

bool Bucket::untidy() const { return !column().taken.strays(1).empty(); }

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
  const uint32_t level = state().level();
  std::string cursor;
  for (bool more = true; more; co_await peers_.runtime().yield()) {
    CO_TRY(co_await peers_.host().pacer.run(drop_slice(cursor, level, more)));
  }
  co_return Ok{};
}

Task<Result<uint64_t>> Bucket::drop_slice(std::string& cursor, uint32_t level, bool& more) {
  CO_LET(Lock::Guard guard, co_await enter(true));
  more = false;
  if (state().level() != level) co_return 0;
  CO_LET(more, co_await erase_slice(
                   cursor, [this](const pb::Cell& cell) { return !owns(cell.key().hash()); }));
  if (!more) {
    Editor editor(peers_, column_);
    *editor.delta.message.mutable_state() = state();
    editor.delta.message.mutable_state()->set_leftovers(false);
    submit(editor);
  }
  CO_TRY(co_await settle(std::move(guard), false));
  co_return 0;
}

Task<Result<bool>> Bucket::erase_slice(std::string& cursor,
                                       std::function<bool(const pb::Cell&)> picks) {
  std::vector<Located> records;
  size_t seen = 0;
  uint64_t bytes = 0;
  bool more = false;
  peers_.shelf().list(column_, std::string(cursor), "", [&](std::string_view name, Rank rank) {
    cursor = name;
    more = seen++ == kRecordsPerSlice || bytes >= peers_.shelf().store().ranks().largest_record();
    if (Located record = reader_.at(rank); !more && picks(record.cell)) {
      bytes += is_stripe(rank) ? 0 : record.cell.length();
      records.push_back(std::move(record));
    }
    return !more;
  });
  Editor editor(peers_, column_);
  for (const Located& record : records) CO_TRY(co_await editor.erase(record));
  if (!records.empty()) submit(editor);
  co_return more;
}

// 5.9: a record group costs as much parity when half of its cells are empty.
Task<Result<uint64_t>> Bucket::compact_slice() {
  CO_LET(Lock::Guard guard, co_await enter(true));
  Editor editor(peers_, column_);
  uint64_t bytes = 0;
  for (const Rank rank : column().taken.strays(kRecordsPerSlice)) {
    CO_TRY(co_await editor.move(reader_.at(rank)));
    bytes += capacity_of(rank);
    if (bytes >= peers_.shelf().store().ranks().largest_record() / 2) break;
  }
  reached("ranks compacted");
  if (bytes > 0) replicator_.submit(std::move(editor.delta), {});
  CO_TRY(co_await settle(std::move(guard), false));
  co_return 0;
}

}  // namespace lhrs
