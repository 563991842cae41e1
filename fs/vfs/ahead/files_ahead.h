#pragma once

#include "fs/metadata/directory/directory_reader.h"
#include "fs/metadata/operation.h"

namespace lhrs {

// Notices a program that goes through what it has listed, and prepares for the files that follow.
// It looks further ahead the longer that goes on, so a few calls cost nothing extra.
class FilesAhead {
 public:
  FilesAhead(Catalog& catalog, DirectoryReader& reader)
      : catalog_(catalog), reader_(reader), fetched_(catalog.client().runtime()) {}

  void note_listed(const std::vector<DirectoryEntry>& entries);
  // Fetches the next files, under read leases. It waits only if that saves this one's open a read.
  // If the kernel has this one's content, it is likely to have theirs too.
  Task<> before_open(InodeId id, bool needs_content);
  // With writeback: has the next files delegated in the same write, so their removals can queue.
  Task<Status> while_removing(Operation& operation, InodeId id);

 private:
  struct Listed {
    DirectoryEntry entry;
    bool used = false;
    Time fetched_at;
  };

  // The file and those after it that are worth preparing for.
  std::span<Listed> note_use(InodeId id);
  // Those that the program should reach before a lease would end.
  std::span<Listed> within_reach(std::span<Listed> ahead) const;
  bool is_due(const Listed& file, bool with_head);
  // Of one hash.
  Task<> fetch(std::vector<DirectoryEntry> files, bool with_heads);

  Catalog& catalog_;
  DirectoryReader& reader_;
  Duration lease_ = catalog_.client().runtime().limits().read_lease;
  std::vector<Listed> listed_;
  std::unordered_map<InodeId, size_t> places_;  // in that
  size_t streak_ = 0;
  Time used_at_;
  Duration pace_{};  // from one use to the next
  std::set<InodeId> fetching_;
  Signal fetched_;
  Scope fetches_;
};

}  // namespace lhrs
