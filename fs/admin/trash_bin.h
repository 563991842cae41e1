#pragma once

#include "fs/vfs/vfs.h"

namespace lhrs {

// The names in the trash at one moment, and the tree that they once formed.
class TrashBin {
 public:
  struct Item {
    Key key;
    pb::Trashed record;
    pb::Inode inode;

    InodeId id() const { return inode_in_trash(key); }
  };
  struct Outcome {
    uint64_t restored = 0;
    uint64_t in_the_way = 0;  // names that exist again
  };

  explicit TrashBin(Catalog& catalog) : catalog_(catalog) {}

  Task<Status> load();
  // In the order of their deletion.
  const std::vector<Item>& items() const { return items_; }
  // From the root, or from the first directory that is gone for good.
  std::string path_of(const Item& item) const;

  // Brings back what was last deleted at the path, with all below it and the directories above.
  // Into a directory that exists, it brings back what that lacks.
  Task<Result<Outcome>> restore(Vfs& vfs, InodeId start, std::vector<std::string> path);

 private:
  // The directories whose content belongs into one that exists: itself, and any that it has
  // replaced.
  struct Target {
    InodeId live{};
    std::set<InodeId> sources;
  };
  using Link = std::pair<InodeId, std::string>;

  Task<Status> load_page(Found& found);
  Task<Status> trace(InodeId directory);
  // The last one deleted under the name.
  const Item* latest(const std::set<InodeId>& sources, const std::string& name,
                     bool directory) const;
  bool has_any(std::set<InodeId> sources, std::span<const std::string> path) const;
  std::set<InodeId> directories_at(const std::set<InodeId>& sources, const std::string& name) const;
  std::optional<pb::Timestamp> mtime_before_removal(InodeId directory) const;
  Task<Status> restore_in(Vfs& vfs, Target parent, std::span<const std::string> path,
                          Outcome& outcome);

  Catalog& catalog_;
  DirectoryReader reader_{catalog_};
  std::vector<Item> items_;
  std::multimap<Link, const Item*> by_place_;
  std::map<InodeId, Link> links_;             // of each directory above an item
  std::multimap<Link, InodeId> directories_;  // the reverse
  std::set<InodeId> listed_;
};

// Returns how many names there were. Their blocks are then the Reclaimer's.
Task<Result<uint64_t>> empty_trash(Catalog& catalog);

}  // namespace lhrs
