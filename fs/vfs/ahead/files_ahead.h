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
  // Fetches the heads of the next files. It waits only if this one's saves its open a read.
  Task<> before_reading(InodeId id);
  // With writeback: has the next files delegated in the same write, so their removals can queue.
  Task<Status> while_removing(Operation& operation, InodeId id);

 private:
  struct Listed {
    DirectoryEntry entry;
    bool used = false;
    bool fetched = false;
  };

  // The file and those after it that are worth preparing for.
  std::span<Listed> note_use(InodeId id);
  Task<> fetch_heads(std::vector<InodeId> ids);

  Catalog& catalog_;
  DirectoryReader& reader_;
  std::vector<Listed> listed_;
  std::unordered_map<InodeId, size_t> places_;  // in that
  size_t streak_ = 0;
  Time used_at_;
  std::set<InodeId> fetching_;
  Signal fetched_;
  Scope fetches_;
};

}  // namespace lhrs
