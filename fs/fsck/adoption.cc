#include "fs/fsck/adoption.h"

#include <fmt/format.h>

#include "fs/metadata/directory/directory_shards.h"

namespace lhrs {
namespace {

// No mount makes inodes with it.
constexpr uint64_t kSerialOfRepairs = 0;

Task<Result<NamePlace>> place_for(DirectoryShards& shards, InodeId directory, std::string name) {
  for (;;) {
    auto place = co_await shards.find_or_make_room(directory, name);
    if (place || !is_errno(place.error(), wrong_shard().posix)) co_return place;
  }
}

Task<Status> give_name(Operation& operation, const NamePlace& place, InodeId id, pb::Inode& inode) {
  CO_LET(pb::Inode * parent, co_await operation.directory(place));
  operation.put_entry(place, id, inode.mode());
  operation.touch(*parent);
  if (S_ISDIR(inode.mode())) {
    inode.set_parent(raw(place.directory));
    parent->set_links(parent->links() + 1);
  } else {
    inode.set_links(1);
  }
  co_return Ok{};
}

}  // namespace

Task<Status> adopt(Operation& operation, InodeId id) {
  DirectoryReader reader(operation.catalog());
  DirectoryShards shards(operation.catalog(), reader,
                         []() -> Task<Result<uint64_t>> { co_return kSerialOfRepairs; });
  CO_LET(const NamePlace in_root, co_await place_for(shards, kRootInode, "lost+found"));
  CO_LET(const auto entry, co_await operation.entry(in_root));
  NamePlace place{{}, {}, fmt::format("#{}", raw(id))};
  if (entry) {
    const InodeId home = S_ISDIR(entry->type()) ? InodeId{entry->inode()} : kRootInode;
    CO_LET(place, co_await place_for(shards, home, place.name));
  } else {
    CO_LET(const Inode root,
           co_await operation.catalog().inode(kRootInode, Catalog::Freshness::kAny));
    place.directory = place.shard = make_inode_id(kSerialOfRepairs, shards.hashes().draw());
    CO_TRY(co_await give_name(operation, in_root, place.directory,
                              make_inode(operation, place.directory, S_IFDIR | S_IRWXU,
                                         root.data.uid(), root.data.gid())));
  }
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (inode->shard_of() != 0) {
    // Its own shards have only a part of the offsets, so they follow it one by one.
    inode->clear_shards();
    inode->clear_shard_of();
    inode->clear_shard_level();
    inode->set_mode(S_IFDIR | S_IRWXU);
  }
  co_return co_await give_name(operation, place, id, *inode);
}

}  // namespace lhrs
