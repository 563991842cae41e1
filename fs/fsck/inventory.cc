#include "fs/fsck/inventory.h"

#include "common/addressing/settings.h"

namespace lhrs {
namespace {

Task<Status> scan_file(Client& client, FileId file, pb::Read request, Inventory& inventory,
                       std::function<void(Record&)> take) {
  const uint32_t buckets = client.image(file).buckets();
  std::set<BucketId> silent;
  for (uint32_t bucket = 0; bucket < buckets; ++bucket) silent.insert(BucketId{bucket});
  const Status scanned = co_await client.scan(file, std::move(request), [&](Found& found) {
    if (!found.more) silent.erase(found.bucket);
    if (found.lost) inventory.given_up.at(raw(file)).insert(found.bucket);
    std::ranges::for_each(found.records, take);
    return true;
  });
  inventory.silent.at(raw(file)).insert(silent.begin(), silent.end());
  co_return scanned.is(Code::kUnavailable) && !silent.empty() ? Ok{} : scanned;
}

// A mount may have changed a file between the scans of its head and its inode.
Task<Status> confirm_heads(Client& client, Transactor& transactor, Inventory& inventory) {
  for (auto& [id, file] : inventory.files) {
    if (inventory.has_head(id, file.inode)) continue;
    pb::Read request;
    request.add_names(inode_key(id).name);
    request.add_names(head_key(id).name);
    CO_LET(Found found, co_await client.read(FileId::kNames, hash_of(id), std::move(request)));
    pb::Inode now;
    for (Record& record : found.records) {
      if (kind_of(record.key) == Kind::kHead) {
        inventory.heads[id] = record.tag;
        continue;
      }
      CO_LET(const Version version, co_await transactor.interpret(std::move(record)));
      CO_LET(now, value_of<pb::Inode>(version));
    }
    *file.inode.mutable_head() = now.head();
  }
  co_return Ok{};
}

Status file_away(Inventory& inventory, Version version) {
  if (version.has_intent) inventory.intents.push_back(version);
  if (!version.content) return Ok{};
  const InodeId owner{owner_of(version.key)};
  switch (Kind{version.key.name.front()}) {
    case Kind::kInode: {
      LET(pb::Inode inode, value_of<pb::Inode>(version));
      inventory.files[owner] = {std::move(inode), std::move(version)};
      break;
    }
    case Kind::kEntry: {
      LET(const pb::Entry entry, value_of<pb::Entry>(version));
      inventory.names.push_back(
          {owner, std::string(entry_name(version.key)), InodeId{entry.inode()}, version});
      break;
    }
    case Kind::kAttribute:
    case Kind::kLocks:
    case Kind::kReclaimJob:
      inventory.belongings.push_back(std::move(version));
      break;
    case Kind::kTrash:
      inventory.trash.push_back(std::move(version));
      break;
    case Kind::kNextSerial: {
      LET(const pb::Serials serials, value_of<pb::Serials>(version));
      if (!serials.firsts().empty()) inventory.next_serial = serials.firsts(0);
      break;
    }
    default:
      break;
  }
  return Ok{};
}

}  // namespace

Task<Result<Inventory>> Inventory::take(Client& client, Transactor& transactor) {
  Inventory inventory;
  pb::Read without_bytes;
  without_bytes.set_length(0);
  // Blocks first: a file that is made meanwhile must not look like blocks without an inode.
  CO_TRY(co_await scan_file(client, FileId::kBlocks, without_bytes, inventory, [&](Record& record) {
    inventory.blocks[inode_of_block(record.key)][number_of_block(record.key)] = {record.length,
                                                                                 record.tag};
  }));
  *without_bytes.mutable_range() = with_prefix(prefix_of(Kind::kHead));
  CO_TRY(co_await scan_file(client, FileId::kNames, without_bytes, inventory, [&](Record& record) {
    inventory.heads[InodeId{owner_of(record.key)}] = record.tag;
  }));
  pb::Read all_else;
  all_else.mutable_range()->set_from(without_bytes.range().to());
  std::deque<Record> records;
  CO_TRY(co_await scan_file(client, FileId::kNames, all_else, inventory, [&](Record& record) {
    if ((record.tag & kLostFlag) != 0) {
      inventory.unreadable.push_back(record.key);
    } else if (kind_of(record.key) == Kind::kCounter) {
      int64_t& sum =
          inventory.counts[counter_of(realm_of(record.key.name), measure_of(record.key.name))];
      sum = as_count(static_cast<uint64_t>(sum) + record.tag);
    } else if (!record.key.name.starts_with(Transactor::kDecisionPrefix)) {
      records.push_back(std::move(record));
    }
  }));
  for (; !records.empty(); records.pop_front()) {
    const Key key = records.front().key;
    pb::Envelope envelope;
    const bool intact = parse(records.front().bytes.text(), envelope);
    auto version = co_await transactor.interpret(std::move(records.front()));
    if (version.is(Code::kUnavailable) && !inventory.silent.at(raw(FileId::kNames)).empty())
      continue;
    // If only the decision of its intent is unreadable, that goes first, and the record stays.
    if (version.is(Code::kDamaged) && intact && !inventory.unreadable.empty()) continue;
    if (intact) CO_TRY(version);
    if (!version || !file_away(inventory, std::move(*version))) inventory.unreadable.push_back(key);
  }
  if (inventory.silent.at(raw(FileId::kNames)).empty())
    CO_TRY(co_await confirm_heads(client, transactor, inventory));
  std::ranges::sort(inventory.names, {},
                    [](const Name& name) { return std::tie(name.directory, name.name); });
  for (const Name& name : inventory.names) {
    const auto file = inventory.files.find(name.inode);
    if (file != inventory.files.end() && inventory.files.contains(name.directory))
      file->second.names.push_back(&name);
  }
  co_return inventory;
}

bool Inventory::has_head(InodeId id, const pb::Inode& inode) const {
  const auto head = heads.find(id);
  return inode.head().length() == 0 ||
         (head != heads.end() && head->second == inode.head().checksum());
}

InodeId Inventory::directory_of(InodeId id) const {
  const auto file = files.find(id);
  return file == files.end() || file->second.inode.shard_of() == 0
             ? id
             : InodeId{file->second.inode.shard_of()};
}

std::optional<InodeId> Inventory::above(InodeId shard) const {
  const pb::Inode& inode = files.at(shard).inode;
  const auto upper = inode.shard_of() == 0 ? files.end() : files.find(InodeId{inode.parent()});
  if (upper == files.end() ||
      std::ranges::count(upper->second.inode.shards().ids(), raw(shard)) == 0)
    return std::nullopt;
  return upper->first;
}

std::string Inventory::path_of(InodeId id) const {
  std::string path;
  for (std::set<InodeId> seen; (id = directory_of(id)) != kRootInode;) {
    const auto file = files.find(id);
    if (file == files.end() || file->second.names.empty() || !seen.insert(id).second) {
      return "inode " + std::to_string(raw(id)) + path;
    }
    path.insert(0, "/" + file->second.names.front()->name);
    id = file->second.names.front()->directory;
  }
  return path.empty() ? "/" : path;
}

}  // namespace lhrs
