#include "fs/lease/open_list.h"

#include "common/addressing/features.h"
#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr size_t kSpillRecords = 64;
constexpr size_t kSpillsAtOnce = 8;

// With room for the rest of a lease.
size_t inodes_per_record(const Client& client) {
  return size_t{kMostPages} * client.settings().page_size() / sizeof(uint64_t) * 15 / 16;
}

bool may_spill(const Client& client) {
  return has_feature(client.locator().map().volume(), Feature::kSplitLeases);
}

uint8_t spill_record_of(InodeId id) { return hash_number(raw(id)) % kSpillRecords; }

}  // namespace

size_t OpenList::capacity() const {
  // The records do not fill evenly.
  return inodes_per_record(client_) * (may_spill(client_) ? kSpillRecords / 2 : 1);
}

Task<Status> OpenList::write(pb::MountLease& lease) {
  for (auto& [number, ids] : spilled_) {
    if (std::erase_if(ids, [this](InodeId id) { return !files_.files.contains(id); }) > 0)
      unwritten_.insert(number);
  }
  lease.clear_open_inodes();
  for (const auto& [id, file] : files_.files) {
    if (spilled_.empty() || !spilled_[spill_record_of(id)].contains(id))
      lease.add_open_inodes(raw(id));
  }
  if (may_spill(client_) &&
      std::cmp_greater(lease.open_inodes_size(), inodes_per_record(client_) / 32)) {
    reached("open files spilled from the lease");
    for (const uint64_t id : lease.open_inodes()) {
      spilled_[spill_record_of(InodeId{id})].insert(InodeId{id});
      unwritten_.insert(spill_record_of(InodeId{id}));
    }
    lease.clear_open_inodes();
  }
  if (!unwritten_.empty()) {
    std::vector<Task<Status>> writes;
    writes.reserve(unwritten_.size());
    for (const uint8_t number : unwritten_) writes.push_back(write_record(number));
    CO_TRY(co_await all_ok(client_.runtime(), std::move(writes), kSpillsAtOnce));
    unwritten_.clear();
    version_ = client_.runtime().random() | 1;
  }
  lease.set_spill_version(version_);
  co_return Ok{};
}

Task<Status> OpenList::write_record(uint8_t number) {
  Key key = mount_key(Kind::kOpenInodes, client_.id());
  key.name += static_cast<char>(number);
  pb::OpenInodes list;
  for (const InodeId id : spilled_[number]) list.add_inodes(raw(id));
  co_return co_await files_.catalog.run([&](Operation& operation) -> Task<Status> {
    CO_TRY(co_await operation.get(key));
    operation.transaction().put(key, list.SerializeAsString());
    operation.transaction().use_reserve = true;
    // Unlike the lease, it would not be written again after a power cut.
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

void OpenList::reset() {
  spilled_.clear();
  unwritten_.clear();
  version_ = 0;
}

Task<Result<std::set<InodeId>>> read_spilled_inodes(Catalog& catalog, uint64_t mount) {
  CO_LET(const auto records, co_await catalog.records_under(mount_key(Kind::kOpenInodes, mount)));
  std::set<InodeId> ids;
  for (const Version& record : records) {
    const auto list = value_or_empty<pb::OpenInodes>(record);
    for (const uint64_t id : list.inodes()) ids.insert(InodeId{id});
  }
  co_return ids;
}

Task<Status> erase_spilled_inodes(Catalog& catalog, uint64_t mount) {
  CO_LET(const auto records, co_await catalog.records_under(mount_key(Kind::kOpenInodes, mount)));
  for (const Version& record : records) {
    CO_TRY(co_await catalog.run([&](Operation& operation) -> Task<Status> {
      CO_LET(const Version current, co_await operation.get(record.key));
      if (current.content) operation.transaction().erase(record.key);
      operation.transaction().use_reserve = true;
      operation.transaction().sync = true;
      co_return Ok{};
    }));
  }
  co_return Ok{};
}

}  // namespace lhrs
