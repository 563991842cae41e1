#include "server/bucket/bucket_reads.h"

#include "common/addressing/settings.h"
#include "server/bucket/listing.h"

namespace lhrs {
namespace {

constexpr uint64_t kMostBytesPerRead = 24 * kMiB;

Status check_read(const ColumnLeader& leader, const pb::Read& request) {
  if (std::cmp_greater(request.names_size(), kMostRecordsPerRead)) return invalid("too many keys");
  if (std::max(request.scan().level(), request.scan().parity_level()) > 32)
    return invalid("no bucket has that level");
  const pb::Eras& eras = leader.state().eras();
  for (const uint64_t era : {request.as_of(), request.differs_from()}) {
    if (era == 0 || era == kPresent) continue;
    if (!can_show(eras, era)) return Error{Code::kOutdated, "the snapshot has been deleted"};
    if (era >= eras.first_missed() && era <= eras.last_missed())
      return Error{Code::kOutdated, "part of the snapshot was lost with its nodes"};
  }
  return Ok{};
}

// Records that it should see may have been lost.
bool shows_damaged_snapshot(const ColumnLeader& leader, const pb::Read& request) {
  const auto is_damaged = [&](uint64_t era) {
    return era != 0 && era <= leader.state().eras().damaged();
  };
  return is_damaged(request.as_of()) || is_damaged(request.differs_from());
}

bool is_emptied(ColumnLeader& leader, const pb::NameRange& range, const pb::Write& write) {
  std::set<std::string_view> erased;
  for (const pb::Change& change : write.changes()) {
    const std::string& name = change.key().name();
    if (change.kind() == pb::Change::ERASE && name >= range.from() && name < range.to())
      erased.insert(name);
  }
  bool emptied = true;
  leader.peers().shard().list(
      leader.number(), range.from(), range.to(), [&](std::string_view name, Rank rank) {
        return emptied = erased.contains(name) ||
                         !leader.owns(leader.reader().at(rank).cell.key().hash());
      });
  return emptied;
}

}  // namespace

Task<Result<Response>> read_records(ColumnLeader& leader, const pb::Access& access,
                                    Lock::Guard guard, CacheMisses& misses) {
  const pb::Read& request = access.read();
  CO_TRY(check_read(leader, request));
  const uint32_t length = request.has_length() ? request.length() : UINT32_MAX;
  Response response;
  pb::Accessed& accessed = *response.reply.mutable_accessed();
  accessed.set_lost(shows_damaged_snapshot(leader, request));
  RecordPage page;
  std::vector<Located>& found = page.records;
  DeltaNumber newest{};
  const auto look_up = [&](const std::string& name) {
    newest = std::max(newest, leader.replicator().in_flight(name));
    misses.attempt([&] {
      auto record = leader.reader().find_as_of(name, era_of(request));
      if (record && leader.owns(record->cell.key().hash())) found.push_back(std::move(*record));
    });
  };
  if (request.has_range()) {
    newest = request.differs_from() != 0 ? leader.replicator().applied()
                                         : leader.replicator().in_flight(request.range());
    misses.attempt([&] { page = list_records(leader, request, misses); });
    if (page.next) accessed.set_next(std::move(*page.next));
  }
  const size_t listed = found.size();
  std::ranges::for_each(request.names(), look_up);
  const size_t direct = found.size();
  for (size_t i = 0; i < listed && !request.follow().empty(); ++i) {
    if (found[i].cell.tag() != 0) look_up(keys::with(request.follow(), found[i].cell.tag()));
  }

  uint64_t bytes = 0;
  for (const Located& record : found) bytes += std::min(length, record.cell.length());
  if (bytes > kMostBytesPerRead)
    co_return invalid("a read asks for too many bytes; ask for fewer keys at once");
  const DeltaNumber applied = leader.replicator().applied();
  ColumnReader& reader = leader.reader();
  auto stored = reader.read_stored(found, request.offset(), length, misses);
  if (!misses.empty()) co_return response;
  CO_LET(const auto values,
         co_await reader.decode_missing(found, request.offset(), length, std::move(stored)));
  // Nothing can have changed under the lock, so the values are of the records that were found.
  require(values.size() == found.size() && leader.replicator().applied() == applied);
  if (request.lease())
    accessed.set_lease_ms(leader.read_leases().grant(access.client(), request) / 1ms);
  guard.release();
  for (size_t i = 0; i < found.size(); ++i) {
    if (const auto& value = values[i];
        value && value->text().find(request.scan().contains()) == std::string::npos)
      continue;
    pb::Record& record = *accessed.add_records() =
        to_message(std::move(found[i]), values[i].has_value(), request.with_versions());
    record.set_followed(i >= direct);
    if (is_version(record.key().name()) && !request.as_stored()) {
      reached("old version read");
      record.mutable_key()->set_name(record_name(record.key().name()));
    }
    record.set_absent(page.absent.contains(record.key().name()));
    response.parts.push_back(values[i].value_or(Bytes()));
  }
  // What is not committed could still be undone by a failover.
  CO_TRY(co_await (request.durable() ? leader.replicator().stable(applied)
                                     : leader.replicator().committed(newest)));
  co_return response;
}

Task<> await_watched(ColumnLeader& leader, const pb::Read& request) {
  if (request.names().empty()) co_return;
  const auto record = leader.reader().find(request.names(0));
  if (!record || record->cell.tag() != request.watch().tag()) co_return;
  const Duration wait = std::min<Duration>(from_milliseconds(request.watch().milliseconds()), 1s);
  co_await leader.await_change(request.names(0), leader.peers().runtime().now() + wait);
}

Task<Result<bool>> holds(ColumnLeader& leader, const pb::Condition& condition,
                         const pb::Write& write) {
  if (condition.has_empty()) co_return is_emptied(leader, condition.empty(), write);
  if (condition.has_present()) co_return leader.reader().find(condition.present()).has_value();
  if (condition.has_absent()) co_return !leader.reader().find(condition.absent());
  const auto record = leader.reader().find(condition.equals().name());
  const std::string& expected = condition.equals().value();
  if (!record || record->cell.length() != expected.size()) co_return false;
  CO_LET(const Bytes value, co_await leader.reader().read(*record));
  co_return value.text() == expected;
}

}  // namespace lhrs
