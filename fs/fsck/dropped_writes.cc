#include "fs/fsck/dropped_writes.h"

#include <fmt/format.h>

namespace lhrs {
namespace {

std::string subject_of(const Inventory& inventory, const pb::DroppedWrites::Entry& entry) {
  const auto file = static_cast<FileId>(entry.file());
  const Key key{0, entry.name()};
  if (key.name.empty()) return fmt::format("a deleted record of {}", name_of(file));
  if (file == FileId::kRecords) return "the record " + quote(key.name);
  if (file == FileId::kBlocks) return quote(inventory.path_of(inode_of_block(key)));
  switch (file == FileId::kNames ? Kind{key.name.front()} : Kind::kLease) {
    case Kind::kEntry: {
      const InodeId directory = inventory.directory_of(InodeId{owner_of(key)});
      return quote(fmt::format("{}/{}", directory == kRootInode ? "" : inventory.path_of(directory),
                               entry_name(key)));
    }
    case Kind::kInode:
    case Kind::kHead:
    case Kind::kAttribute:
    case Kind::kReclaimJob:
      return quote(inventory.path_of(InodeId{owner_of(key)}));
    default:
      return "the volume's own bookkeeping";
  }
}

}  // namespace

Task<Result<std::vector<std::string>>> find_dropped_writes(Client& client,
                                                           const Inventory& inventory,
                                                           const pb::VolumeStatus& status,
                                                           bool forget) {
  std::set<std::string> lines;
  for (const pb::NodeStatus& node : status.nodes()) {
    if (node.dropped_writes() == 0) continue;
    const uint32_t id = node.info().id();
    if (!node.up()) {
      lines.insert(fmt::format("node {} lists dropped writes; start it to see them", id));
      continue;
    }
    pb::Request request;
    for (pb::DroppedWrites& asked = *request.mutable_dropped_writes();;) {
      CO_LET(const Response response, co_await client.caller().call(&node.info(), request));
      const pb::DroppedWrites& page = response.reply.dropped_writes();
      for (const pb::DroppedWrites::Entry& entry : page.entries())
        lines.insert(fmt::format("{} lacks a write that only node {} had",
                                 subject_of(inventory, entry), id));
      asked = page;
      if (!forget) asked.clear_entries();
      if (asked.entries().empty() && asked.cursor().empty()) break;
    }
  }
  co_return std::vector(lines.begin(), lines.end());
}

}  // namespace lhrs
