// A bucket's part in an accepted loss. It keeps every record that can be decoded, and marks the
// others as lost, so that their record groups can be protected again.

#include "server/bucket/bucket.h"

namespace lhrs {

Task<> Bucket::salvage() {
  for (std::string cursor; state().salvaging();) {
    const Status done = co_await salvage_slice(cursor);
    co_await peers_.runtime().sleep(done ? 0ms : 100ms);
  }
}

Task<Status> Bucket::salvage_slice(std::string& cursor) {
  // Under lhg, a parity file that is away is waited for, unless its loss was accepted too.
  const auto lacks_parity = [this] {
    return peers_.shelf().scheme().kind() == SchemeKind::kLhg &&
           peers_.runtime().now() < peers_.host().excused_until;
  };
  const bool parity_given_up = peers_.view().parity_given_up();
  if (!reader_.failure_is_final() || (lacks_parity() && !parity_given_up))
    co_return not_decodable_now();
  CO_LET(Lock::Guard guard, co_await enter(true));
  Shelf& shelf = peers_.shelf();
  const bool holds_bytes = shelf.position() == shelf.scheme().home_of(column_);
  std::vector<Located> doubtful;
  std::optional<std::string> next;
  size_t seen = 0;
  uint64_t bytes = 0;
  shelf.list(column_, cursor, "", [&](std::string_view name, Rank rank) {
    if (seen++ == peers_.runtime().limits().records_per_tidying ||
        bytes >= shelf.store().ranks().largest_record()) {
      next = name;
      return false;
    }
    Located record = reader_.at(rank);
    if (holds_bytes && !record.record.damaged()) return true;
    bytes += record.cell.length();
    doubtful.push_back(std::move(record));
    return true;
  });
  std::vector<std::optional<Bytes>> values(doubtful.size());
  if (!parity_given_up || !lacks_parity()) {
    CO_LET(values, co_await reader_.read(doubtful, 0, UINT32_MAX));
  }
  Editor editor(peers_, column_);
  for (size_t i = 0; i < doubtful.size(); ++i) {
    if (const auto& value = values[i]; value && holds_bytes) shelf.supply(doubtful[i].rank, *value);
    // Copies that a step has made or left are removed by that step.
    if (!values[i] && owns(doubtful[i].cell.key().hash())) editor.give_up(doubtful[i]);
  }
  if (!next && holds_bytes) co_await shelf.store().sync_all();
  if (!next) (*editor.delta.message.mutable_state() = state()).set_salvaging(false);
  if (!next || !editor.names.empty()) submit(editor);
  cursor = next.value_or("");
  CO_TRY(co_await settle(std::move(guard), false));
  co_return Ok{};
}

}  // namespace lhrs
