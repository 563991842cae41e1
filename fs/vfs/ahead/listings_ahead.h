#pragma once

#include "fs/metadata/directory/directory_reader.h"

namespace lhrs {

// Notices a walk through a tree, and lists the directories that it is about to enter.
class ListingsAhead {
 public:
  ListingsAhead(Catalog& catalog, DirectoryReader& reader)
      : catalog_(catalog), runtime_(catalog.client().runtime()), reader_(reader) {}

  // As DirectoryReader::list.
  Task<Result<std::vector<DirectoryEntry>>> list(InodeId directory, std::string& position);
  // This mount may have changed its names.
  void forget(InodeId directory) { pages_.erase(directory); }

 private:
  // The first of a directory.
  struct Page {
    RecordCache::Moment begun;
    Signal arrived;
    std::optional<Result<std::vector<DirectoryEntry>>> entries;
    std::string next;
    bool used = false;
  };

  std::shared_ptr<Page> start(InodeId directory);
  Task<> fetch(InodeId directory, std::shared_ptr<Page> page);
  // Those of the entries' inodes that have other hashes.
  Task<> fetch_inodes(const std::vector<DirectoryEntry>& entries);
  bool may_use(InodeId directory, const Page& page);
  void note_entered(InodeId directory);
  void look_ahead(const std::vector<DirectoryEntry>& entries);

  Catalog& catalog_;
  Runtime& runtime_;
  DirectoryReader& reader_;
  std::map<InodeId, std::shared_ptr<Page>> pages_;
  std::deque<InodeId> expected_;  // in the order of a walk that goes depth first
  size_t streak_ = 0;             // of directories that were expected
  Time entered_at_;
  Scope fetches_;
};

}  // namespace lhrs
