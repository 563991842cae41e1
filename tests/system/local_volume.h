#pragma once

#include <boost/json/value.hpp>
#include <condition_variable>
#include <functional>
#include <thread>

#include "common/base/units.h"
#include "common/runtime/real/posix.h"

namespace lhrs::system {

struct Ran {
  int code = 0;
  std::string output;  // of both streams
};

// With bash, a time limit, and the programs under test on the path.
Ran run(const std::string& command);
// Throws unless it exits with 0.
std::string must(const std::string& command);
// Throws if it does not come true within the time.
void eventually(const std::string& what, const std::function<bool()>& holds, Duration limit = 90s);

// A scratch folder with a volume in `dir` and mount points `a` and `b`, which commands know as
// $DIR, $A and $B. Whatever runs or is mounted there ends with it, also if the test hangs.
class LocalVolume {
 public:
  LocalVolume();
  LocalVolume(const LocalVolume&) = delete;
  LocalVolume& operator=(const LocalVolume&) = delete;
  ~LocalVolume();

  const Path& root() const { return root_; }
  // Puts the volume on an ext4 of its own, at $DISK. Needs root.
  void use_own_disk(const std::string& size);
  static void up(const std::string& options = "");
  // Replaces the mount at $B by one that has nothing cached.
  static void mount_afresh();
  // For a daemon that `up` does not know of.
  void start(const std::string& name, const std::string& command) const;

  static boost::json::value status(const std::string& volume = "$DIR");
  static int64_t figure(const std::string& pointer, const std::string& volume = "$DIR");
  static std::string text(const std::string& pointer, const std::string& volume = "$DIR");
  static void await_health(const std::string& health, int64_t tolerates,
                           const std::string& volume = "$DIR");
  // `name` is a folder in $DIR: coordinator, node-1 and so on.
  void signal(const std::string& name, int number) const;
  void kill_node(int id) const;
  static void kill_everything();

 private:
  void clean_up();

  Path root_;
  Path dir_;

  std::jthread watchdog_;
};

}  // namespace lhrs::system
