#include "tests/sim/snapshot_checks.h"

#include <fmt/format.h>

#include "tests/sim/file_traffic.h"
#include "tests/sim/tree_traffic.h"

namespace lhrs::sim {

Task<Result<RecordSet>> read_record_set(Client& client, uint64_t era) {
  RecordSet records;
  bool wrong = false;
  pb::Read request;
  request.set_limit(1 + client.runtime().random() % 8);
  request.set_as_of(era);
  CO_TRY(co_await client.scan(FileId::kBlocks, std::move(request), [&](Found& found) {
    wrong |= found.lost;
    for (const Record& record : found.records)
      wrong |= !records.emplace(record.key.name, record.bytes.text()).second;
    return true;
  }));
  if (wrong) co_return invalid("a scan saw a record twice, or a loss");
  co_return records;
}

Task<Status> check_differences(Client& client, uint64_t era, const RecordSet& records,
                               uint64_t other_era, RecordSet other) {
  std::set<std::string> told;
  CO_TRY(co_await visit_differences(
      client, era, other_era, [&](FileId file, const Record& record) -> Task<Status> {
        if (file != FileId::kBlocks) co_return Ok{};
        if (!told.insert(record.key.name).second) co_return invalid("a difference was told twice");
        if (record.absent && other.erase(record.key.name) == 0)
          co_return invalid("neither snapshot has a record that differs");
        if (!record.absent) other[record.key.name] = record.bytes.text();
        co_return Ok{};
      }));
  co_return other == records ? Status(Ok{}) : invalid("the differences of two snapshots are wrong");
}

Task<Result<TreeImage>> read_tree(Vfs& vfs, InodeId directory) {
  TreeImage image;
  CO_LET(const auto entries, co_await list_all(vfs, directory));
  for (const DirectoryEntry& entry : entries) {
    CO_LET(const Inode inode, co_await vfs.names().lookup(directory, entry.name));
    std::string& text = image["/" + entry.name] =
        fmt::format("{:o} {} ", inode.data.mode(), inode.data.uid());
    if (S_ISREG(entry.type)) {
      CO_LET(const auto handle, co_await open_file(vfs, entry.inode, O_RDONLY | O_NOATIME));
      CO_LET(const std::string content, co_await read_all(vfs, *handle, uint64_t{16} * kBlockSize));
      text += content;
    } else if (S_ISDIR(entry.type)) {
      CO_LET(const TreeImage below, co_await read_tree(vfs, entry.inode));
      for (const auto& [path, each] : below) image["/" + entry.name + path] = each;
    }
  }
  co_return image;
}

Task<Result<TreeImage>> read_tree_as_of(const Client& live, uint64_t era) {
  const std::unique_ptr<Client> client = live.sibling();
  client->read_as_of(era);
  Vfs vfs(*client, AccessTimes::kNever);
  co_return co_await read_tree(vfs);
}

Status delete_all_snapshots(Cluster& cluster, User& user) {
  // A request of a user that has died may still be at work.
  for (bool any = true; std::exchange(any, false);) {
    TRY(cluster.await_health(true));
    TRY(user.run(user.connect()));
    const pb::Volume volume = user.client.locator().map().volume();
    for (const pb::Snapshot& snapshot : volume.snapshots()) {
      any = true;
      if (is_listed(snapshot)) TRY(user.run(delete_snapshot(user.client, snapshot.name())));
    }
    cluster.idle(1s);
  }
  TRY(cluster.await_health(true));
  LET(const pb::VolumeStatus status, cluster.status());
  return status.snapshot_bytes() == 0 ? Status(Ok{})
                                      : invalid("old versions outlive all snapshots");
}

}  // namespace lhrs::sim
