#pragma once

#include <fcntl.h>
#include <gmock/gmock.h>
#include <sys/stat.h>

#include "common/runtime/coverage.h"
#include "tests/sim/cluster.h"

namespace lhrs::sim {

template <class T>
T must(Result<T> result, std::source_location where = std::source_location::current()) {
  if (result) return std::move(*result);
  throw std::runtime_error("line " + std::to_string(where.line()) + ": " + result.error().message +
                           " " + std::to_string(result.error().posix));
}

template <class T>
bool fails_with(const Result<T>& result, int number) {
  return !result && is_errno(result.error(), number);
}

// In this test.
inline bool was_reached(std::string_view path) { return path_counts()[path] > 0; }

// By default six nodes with parity 2, and two mounts, for tests that choose their own faults.
class Scenario : public testing::Test {
 protected:
  explicit Scenario(const pb::Settings& chosen = settings(), uint32_t nodes = 6,
                    const Limits& limits = {})
      : cluster_(world_with(limits), chosen, nodes) {
    must(first_.run(first_.mount()));
    must(second_.run(second_.mount()));
  }

  World& world_with(const Limits& limits) {
    world_.limits = limits;
    return world_;
  }
  std::string noise(size_t size) {
    std::string bytes(size, '\0');
    for (char& byte : bytes) byte = static_cast<char>(world_.random());
    return bytes;
  }
  void idle(Duration duration) {
    world_.run_until([] { return false; }, duration);
  }

  static InodeId make(User& user, InodeId directory, const std::string& name, uint32_t type) {
    return must(user.run(user.vfs.names().create({}, directory, name, {type}))).id;
  }
  static std::unique_ptr<FileHandle> open(User& user, InodeId id) {
    return must(user.run(user.vfs.files().open(id, O_RDWR, 1)));
  }
  static Task<Status> write_and_sync(FileHandle& handle, uint64_t offset, std::string bytes) {
    CO_TRY(handle.file->write(offset, Bytes::copy_of(bytes)));
    co_return co_await Files::sync(handle);
  }
  static InodeId store(User& user, InodeId directory, const std::string& name,
                       const std::string& content) {
    const InodeId id = make(user, directory, name, S_IFREG);
    must(user.run(write_and_sync(*open(user, id), 0, content)));
    return id;
  }
  // A file that has a size before its first write gets no head.
  static void store_in_blocks(User& user, InodeId id, const std::string& content) {
    must(user.run(user.vfs.attributes().set(id, {.size = content.size()})));
    must(user.run(write_and_sync(*open(user, id), 0, content)));
  }
  static InodeId store_in_blocks(User& user, const std::string& name, const std::string& content) {
    const InodeId id = make(user, kRootInode, name, S_IFREG);
    store_in_blocks(user, id, content);
    return id;
  }
  static Result<std::string> read(User& user, FileHandle& handle, uint64_t offset = 0,
                                  uint64_t length = kMiB) {
    LET(const Parts parts, user.run(user.vfs.files().read(handle, offset, length)));
    std::string content;
    for (const Bytes& part : parts) content += part.text();
    return content;
  }
  static pb::Settings settings() {
    pb::Settings settings = tiny_settings(4, 2);
    settings.set_bucket_size(uint64_t{32} * kBlockSize);
    return settings;
  }
  static pb::Settings in_one_group() {
    pb::Settings chosen = settings();
    chosen.set_bucket_size(kGiB);
    return chosen;
  }
  static pb::Settings settings(const std::string& scheme, const std::string& code,
                               uint32_t parity) {
    pb::Settings changes;
    changes.set_scheme(scheme);
    changes.set_code(code);
    changes.set_parity(parity);
    return must(with_changes(settings(), changes));
  }

  World world_{7};
  Cluster cluster_;
  User first_{world_, "first"};
  User second_{world_, "second"};
};

}  // namespace lhrs::sim
