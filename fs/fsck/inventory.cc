#include "fs/fsck/inventory.h"

#include "common/addressing/settings.h"

namespace lhrs {
namespace {

Task<Status> scan_file(Client& client, FileId file, Inventory& inventory,
                       std::function<void(Record&)> take) {
  pb::Read request;
  if (file == FileId::kBlocks) request.set_length(0);
  const uint32_t buckets = client.image(file).buckets();
  std::set<BucketId>& silent = inventory.silent.at(raw(file));
  for (uint32_t bucket = 0; bucket < buckets; ++bucket) silent.insert(BucketId{bucket});
  const Status scanned = co_await client.scan(file, std::move(request), [&](Found& found) {
    if (!found.more) silent.erase(found.bucket);
    if (found.lost) inventory.given_up.at(raw(file)).insert(found.bucket);
    std::ranges::for_each(found.records, take);
    return true;
  });
  co_return scanned.is(Code::kUnavailable) && !silent.empty() ? Ok{} : scanned;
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
  // Blocks first: a file that is made meanwhile must not look like blocks without an inode.
  CO_TRY(co_await scan_file(client, FileId::kBlocks, inventory, [&](Record& record) {
    inventory.blocks[inode_of_block(record.key)][number_of_block(record.key)] = {record.length,
                                                                                 record.tag};
  }));
  std::deque<Record> records;
  CO_TRY(co_await scan_file(client, FileId::kNames, inventory, [&](Record& record) {
    if ((record.tag & kLostFlag) != 0) {
      inventory.unreadable.push_back(record.key);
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
  std::ranges::sort(inventory.names, {},
                    [](const Name& name) { return std::tie(name.directory, name.name); });
  for (const Name& name : inventory.names) {
    const auto file = inventory.files.find(name.inode);
    if (file != inventory.files.end() && inventory.files.contains(name.directory))
      file->second.names.push_back(&name);
  }
  co_return inventory;
}

std::string Inventory::path_of(InodeId id) const {
  std::string path;
  for (std::set<InodeId> seen; id != kRootInode;) {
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
