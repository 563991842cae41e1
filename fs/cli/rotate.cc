#include <fmt/format.h>

#include "fs/cli/commands.h"

namespace lhrs {

Status rotate_secret(const Volume& volume) {
  if (!volume.dir)
    return invalid(
        "lhrsfs up did not start this volume, so its machines have secret files of their own; see "
        "docs/security.md");
  const Path& dir = *volume.dir;
  LET(const Descriptor lock, lock_folder(dir));
  LET(const auto link, Link::to(volume));
  LET(const std::vector<std::string> old, read_secrets(volume.secret_file));
  // One that missed the change could not open its folder afterwards.
  const auto check_all_follow = [&]() -> Status {
    LET(const pb::VolumeStatus status, link->status());
    if (std::ranges::all_of(status.nodes(), &pb::NodeStatus::up)) return Ok{};
    return invalid("a node is down; start it with lhrsfs up, or drain it, and then rotate again");
  };
  const std::string fresh = make_secret(link->runtime) + "\n";
  const auto take_effect = [&](const std::string& content) -> Status {
    TRY(check_all_follow());
    TRY(replace_file(volume.secret_file, content));
    link->runtime.run_task([](Runtime& runtime) -> Task<> {
      co_await runtime.sleep(kSecretTakesEffect);
    }(link->runtime));
    return Ok{};
  };
  const std::string first = old.front() + "\n";
  // After a rotation that was cut short, all must call with the first before the other goes.
  if (old.size() > 1) TRY(take_effect(fmt::format("{}\n", fmt::join(old, "\n"))));
  for (const std::string& content : {first + fresh, fresh + first, fresh})
    TRY(take_effect(content));
  fmt::print("The new secret is in {}; the old one no longer works.\n",
             quote(volume.secret_file.string()));
  return Ok{};
}

}  // namespace lhrs
