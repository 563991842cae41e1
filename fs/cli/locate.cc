#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include "common/client/record_io.h"
#include "fs/cli/commands.h"
#include "fs/cli/mount_table.h"

namespace lhrs {
namespace {

constexpr std::string_view kRow = "{:<28}  {:>14}  {:>8}  {:>10}  {:>6}  {}\n";

std::string node_in(const pb::Seat& seat) {
  if (seat.node() == 0) return "?";
  return std::to_string(seat.node()) + (seat.role() == pb::ACTIVE ? "" : "*");
}

void print_record(Client& client, FileId file, const std::string& label, const Key& key,
                  const std::string& offset, const std::string& length, Rank rank = {}) {
  const ClusterMap& map = client.locator().map();
  const BucketId bucket = client.bucket_of(file, key.hash);
  const pb::View* view = map.view(map.group_of(file, bucket));
  const std::string node =
      node_in(view == nullptr ? pb::Seat()
                              : seat_at(*view, data_position(raw(bucket) % view->group().size())));
  std::vector<std::string> parity;
  std::ranges::transform(
      record_io(client.settings(), file).parity_seats(client, file, bucket, rank),
      std::back_inserter(parity), node_in);
  fmt::print(kRow, label, offset, length, fmt::format("{}/{}", name_of(file), raw(bucket)), node,
             fmt::join(parity, ","));
}

Task<Status> print_places(Client& client, InodeId id) {
  Catalog catalog(client);
  CO_LET(const Inode inode, co_await catalog.inode(id, Catalog::Freshness::kNow));
  const Blocks blocks(client, id, inode.data);
  CO_LET(const auto stored,
         co_await blocks.list(0, S_ISREG(inode.data.mode()) ? blocks.reach() : 0));
  fmt::print(kRow, "Record", "Offset", "Bytes", "Bucket", "Node", "Parity nodes");
  print_record(client, FileId::kNames, fmt::format("inode {}", raw(id)), inode_key(id), "-", "-");
  if (const uint32_t length = inode.data.head().length(); length > 0) {
    print_record(client, FileId::kNames, fmt::format("block {}:0", raw(id)), head_key(id), "0",
                 std::to_string(length));
  }
  for (const auto& [block, record] : stored) {
    if (record.length == 0) continue;
    print_record(client, FileId::kBlocks, fmt::format("block {}:{}", raw(id), block),
                 blocks.map().key(block), std::to_string(blocks.map().start_of(block)),
                 record.lost ? "lost" : std::to_string(record.length), record.rank);
  }
  co_return Ok{};
}

}  // namespace

Status locate(const std::string& path) {
  LET(const VolumeFile file, VolumeFile::at(path));
  LET(const auto link, Link::connected(file.volume));
  return link->runtime.run(print_places(link->client, file.id));
}

}  // namespace lhrs
