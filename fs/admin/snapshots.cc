#include "fs/admin/snapshots.h"

#include "common/runtime/coverage.h"
#include "fs/admin/requests.h"

namespace lhrs {

Result<pb::Snapshot> snapshot_named(const Client& client, std::string_view name) {
  if (const pb::Snapshot* found = find_snapshot(client.locator().map().volume(), name))
    return *found;
  return invalid("there is no snapshot " + quote(name) + "; lhrsfs snapshot list shows them");
}

Task<Status> collect_queued(Client& client) {
  if (client.has_read_only_key() || client.locator().map().volume().has_restore()) co_return Ok{};
  Catalog catalog(client);
  const auto recall = [&](uint64_t mount) -> Task<Status> {
    CO_LET(const Mailbox mailbox, co_await Mailbox::read(catalog.transactor(), mount));
    // One that was deposed has not woken since.
    if (!mailbox.exists() || mailbox.content.lapsed()) co_return Ok{};
    reached("queue collected for a snapshot");
    pb::Delegation all;
    all.set_mount(mount);
    all.set_term(mailbox.content.term());
    // No inode has this number, so the holder goes on marking those that it uses.
    co_return co_await catalog.recaller().recall(make_inode_id(0, 2), all,
                                                 Recaller::Need::kToChange);
  };
  CO_LET(const auto leases, co_await catalog.records_under(volume_key(Kind::kLease)));
  std::vector<Task<Status>> recalls;
  for (const Version& version : leases) {
    if (value_or_empty<pb::MountLease>(version).writes_back())
      recalls.push_back(recall(owner_of(version.key)));
  }
  co_return co_await all_ok(client.runtime(), std::move(recalls));
}

Task<Status> create_snapshot(Client& client, std::string name) {
  CO_TRY(check_label(name, "snapshot"));
  CO_TRY(co_await check_administrator(client));
  CO_TRY(co_await collect_queued(client));
  pb::Request request;
  request.mutable_create_snapshot()->set_name(std::move(name));
  request.mutable_create_snapshot()->set_id(client.runtime().random() | 1);
  co_return co_await administer(client, std::move(request));
}

Task<Status> delete_snapshot(Client& client, std::string name) {
  CO_TRY(co_await check_administrator(client));
  CO_LET(const pb::Snapshot snapshot, snapshot_named(client, name));
  pb::Request request;
  request.set_delete_snapshot(snapshot.id());
  co_return co_await administer(client, std::move(request));
}

std::vector<FileId> files_of_users(const Client& client) {
  std::vector<FileId> files = client.locator().map().files();
  std::erase_if(files, holds_parity);
  return files;
}

Task<Result<std::map<uint64_t, uint64_t>>> measure_snapshots(Client& client) {
  std::map<uint64_t, uint64_t> sizes;
  for (const pb::Snapshot& snapshot : client.locator().map().volume().snapshots()) {
    if (is_listed(snapshot)) sizes[snapshot.era()] = 0;
  }
  pb::Read request;
  *request.mutable_range() = with_prefix(std::string(kVersionPrefix));
  request.set_as_stored(true);
  request.set_with_versions(true);
  request.set_length(0);
  for (const FileId file : files_of_users(client)) {
    CO_TRY(co_await client.scan(file, request, [&](Found& found) {
      for (const Record& record : found.records) {
        const auto first = sizes.upper_bound(record.version.birth());
        if (first != sizes.end() &&
            std::next(first) == sizes.upper_bound(death_of(record.key.name)))
          first->second += record.length;
      }
      return true;
    }));
  }
  co_return sizes;
}

Task<Result<ChangeCounts>> count_changes(Client& client, uint64_t era) {
  ChangeCounts counts;
  pb::Read request;
  request.set_length(0);
  const auto count = [&](FileId file, uint64_t& absent, uint64_t& present) {
    return client.scan(file, request, [&, file](Found& found) {
      for (const Record& record : found.records) {
        if (file == FileId::kRecords || kind_of(record.key) == Kind::kInode)
          ++(record.absent ? absent : present);
      }
      return true;
    });
  };
  uint64_t made_or_changed = 0;
  request.set_differs_from(era);
  CO_TRY(co_await count(FileId::kNames, counts.deleted, made_or_changed));
  if (files_of_users(client).back() == FileId::kRecords)
    CO_TRY(co_await count(FileId::kRecords, counts.records, counts.records));
  uint64_t changed_or_deleted = 0;
  request.set_as_of(era);
  request.set_differs_from(kPresent);
  CO_TRY(co_await count(FileId::kNames, counts.made, changed_or_deleted));
  counts.changed = made_or_changed - std::min(made_or_changed, counts.made);
  co_return counts;
}

Task<Status> visit_differences(Client& client, uint64_t era, uint64_t other, RecordVisitor visit) {
  pb::Read request;
  request.set_as_of(era);
  request.set_differs_from(other);
  const auto is_lost = [](const Record& record) {
    return !record.absent && (record.tag & kLostFlag) != 0;
  };
  Status outcome = Ok{};
  for (const FileId file : files_of_users(client)) {
    CO_TRY(co_await client.scan_slowly(file, request, [&](Found& found) -> Task<Result<bool>> {
      if (found.lost || std::ranges::any_of(found.records, is_lost)) {
        outcome = Error{Code::kDamaged,
                        "the snapshot has records that cannot be read; start the nodes that are "
                        "down, or run lhrsfs fsck and take a new one"};
      }
      for (const Record& record : found.records) {
        if (!outcome) break;
        Status visited = co_await visit(file, record);
        if (!visited) outcome = std::move(visited);
      }
      co_return static_cast<bool>(outcome);
    }));
    CO_TRY(outcome);
  }
  co_return Ok{};
}

}  // namespace lhrs
