#pragma once

#include "common/client/stripe_writer.h"
#include "fs/metadata/catalog.h"

namespace lhrs {

class OpenFile;

// What the open files of one mount share.
struct FileTable {
  // Limits of memory, in blocks.
  static constexpr uint64_t kMostDirty = 512;
  static constexpr uint64_t kMostReadAhead = 256;

  explicit FileTable(Catalog& catalog)
      : catalog(catalog), stripes(catalog.client()), changed(catalog.client().runtime()) {}
  std::shared_ptr<OpenFile> open(InodeId id);
  std::shared_ptr<OpenFile> find(InodeId id) const;
  // Sends what the files have buffered on the strength of a delegation.
  Task<> send_delegated();

  Catalog& catalog;
  StripeWriter stripes;
  Time used_at;  // by a program
  std::map<InodeId, std::weak_ptr<OpenFile>> files;
  std::set<InodeId> delegated;  // those that may have something for `send_delegated`
  uint64_t dirty_weight = 0;
  uint64_t blocks_read_ahead = 0;
  Signal changed;
  // Told when this mount takes a file's content from one version to the next.
  std::function<void(InodeId, uint64_t from_version)> on_written;
  // Told when writes are given up, which readers may have cached.
  std::function<void(InodeId)> on_lost;
  // Told when a power cut may have undone what any mount wrote.
  std::function<void()> on_rollback;
  // Files whose blocks may have changed without their inodes. The reclaimer sees to them.
  std::set<InodeId> half_written;
  Scope tasks;
};

}  // namespace lhrs
