#include "common/client/record_store.h"

#include <spdlog/fmt/fmt.h>

#include "common/addressing/eras.h"
#include "common/addressing/settings.h"
#include "common/coding/checksum.h"

namespace lhrs {
namespace {

Status check_record_key(const std::string& key) {
  if (is_version(key)) return invalid("keys that start so are kept for snapshots; use another");
  if (!key.empty() && key.size() <= kLongestKeyName) return Ok{};
  return invalid(fmt::format("a key of {} is not possible; use 1 to {}",
                             counted(key.size(), "byte"), kLongestKeyName));
}

Error lost_from_store() { return {Code::kDamaged, "a record may be lost; see lhrsfs fsck"}; }

}  // namespace

Task<Result<bool>> RecordStore::exists() {
  // Another client may have made it since the map was fetched.
  if (!made())
    CO_TRY(co_await client_.locator().connect(client_.runtime().now() + client_.io_timeout()));
  co_return made();
}

Task<Status> RecordStore::change(pb::Write request, pb::Change::Kind kind, std::string key,
                                 Bytes value) {
  const uint64_t hash = hash_bytes(key);
  request.set_sync(true);
  pb::Change& change = *request.add_changes();
  change.set_kind(kind);
  *change.mutable_key() = to_message(Key{hash, std::move(key)});
  auto written = co_await client_.write(FileId::kRecords, hash, request, {value});
  if (written.is(Code::kRevoked)) {
    // The volume has been restored, and this write builds on nothing that was read before.
    CO_TRY(co_await client_.locator().connect(client_.runtime().now() + client_.io_timeout()));
    client_.pass_barrier();
    written =
        co_await client_.write(FileId::kRecords, hash, std::move(request), {std::move(value)});
  }
  CO_TRY(written);
  co_return Ok{};
}

Task<Status> RecordStore::put(std::string key, std::string value) {
  CO_TRY(check_record_key(key));
  if (value.size() > kLargestRecord)
    co_return invalid("the value is longer than " + format_size(kLargestRecord) +
                      "; split it, or keep it in a file");
  if (!made()) {
    pb::Request request;
    request.set_make_file(raw(FileId::kRecords));
    CO_TRY(co_await client_.locator().ask_coordinator(
        std::move(request), client_.runtime().now() + client_.io_timeout()));
    CO_TRY(co_await exists());
  }
  co_return co_await change({}, pb::Change::PUT, std::move(key), Bytes::copy_of(value));
}

Task<Result<std::optional<std::string>>> RecordStore::get(std::string key) {
  CO_TRY(check_record_key(key));
  CO_LET(const bool there, co_await exists());
  std::optional<std::string> value;
  if (!there) co_return value;
  pb::Read request;
  request.add_names(key);
  CO_LET(const Found found,
         co_await client_.read(FileId::kRecords, hash_bytes(key), std::move(request)));
  if (found.records.empty() ? found.lost : (found.records[0].tag & kLostFlag) != 0)
    co_return lost_from_store();
  if (!found.records.empty()) value = found.records[0].bytes.text();
  co_return value;
}

Task<Result<bool>> RecordStore::erase(std::string key) {
  CO_TRY(check_record_key(key));
  CO_LET(const bool there, co_await exists());
  if (!there) co_return false;
  pb::Write request;
  request.set_use_reserve(true);
  request.add_conditions()->set_present(key);
  const Status erased = co_await change(std::move(request), pb::Change::ERASE, std::move(key), {});
  if (erased.is(Code::kConflict)) co_return false;
  CO_TRY(erased);
  co_return true;
}

Task<Status> RecordStore::scan(Filter filter, Visitor visit) {
  CO_LET(const bool there, co_await exists());
  if (!there) co_return Ok{};
  pb::Read request;
  *request.mutable_range() = with_prefix(filter.key_prefix);
  request.mutable_scan()->set_contains(std::move(filter.value_contains));
  bool lost = false;
  CO_TRY(co_await client_.scan(FileId::kRecords, std::move(request), [&](Found& found) {
    lost |= found.lost;
    for (const Record& record : found.records) {
      if ((record.tag & kLostFlag) != 0) {
        lost = true;
      } else {
        visit(record.key.name, record.bytes.text());
      }
    }
    return true;
  }));
  co_return lost ? Status(lost_from_store()) : Ok{};
}

}  // namespace lhrs
