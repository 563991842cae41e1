#pragma once

#include <fcntl.h>
#include <gmock/gmock.h>

#include "fs/fsck/fsck.h"
#include "tests/sim/file_traffic.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {

// For tests of what the calls of a mount cost, and of what they leave.
class MountScenario : public Scenario {
 protected:
  using Count = std::pair<int, int>;

  explicit MountScenario(const Limits& limits = {}) : Scenario(in_one_group(), 6, limits) {}

  // Reads and writes that the mount sends, apart from its background work.
  Count requests_of(User& user, const std::function<void()>& calls) {
    Count count;
    world_.on_frame = [&](const std::string& from, const std::string&, const Parts& frame) {
      pb::Request request;
      if (from != user.process.host() || frame.empty() || !parse(frame.front().text(), request))
        return;
      const pb::Access& access = request.access();
      if (access.background() || access.proposal() ||
          (access.file() == raw(FileId::kNames) && access.hash() == 0))
        return;
      count.first += access.has_read() ? 1 : 0;
      count.second += access.has_write() || access.has_sync() ? 1 : 0;
    };
    calls();
    world_.on_frame = nullptr;
    return count;
  }
  Duration time_of(const std::function<void()>& calls) {
    const Time start = world_.now();
    calls();
    return world_.now() - start;
  }
  static bool has(User& user, InodeId directory, const std::string& name) {
    const auto found = user.run(user.vfs.names().lookup(directory, name));
    EXPECT_TRUE(found || fails_with(found, ENOENT));
    return static_cast<bool>(found);
  }
  static std::string content(User& user, InodeId id) {
    return must(read(user, *must(user.run(open_file(user.vfs, id, O_RDONLY)))));
  }
  void expect_sound_volume() {
    idle(10s);
    EXPECT_THAT(must(second_.run(fsck(second_.client, {}))).faults, testing::IsEmpty());
  }
};

}  // namespace lhrs::sim
