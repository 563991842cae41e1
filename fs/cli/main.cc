#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include "common/command/options.h"
#include "fs/cli/command_table.h"
#include "fs/cli/mount_table.h"
#include "fs/cli/plan.h"

namespace lhrs {
namespace {

constexpr uint32_t kMostLocalNodes = 256;

class CommandLine : CommandTable {
 public:
  CommandLine() {
    program().footer(
        "VOLUME is a mount point, a folder made by up, or HOST:PORT,... with --secret-file.\nEach "
        "command has its own --help.");
    add_lifecycle();
    add_inspection();
    add_maintenance();
    add_records();
    add_snapshot_commands(*this);
    add_trash_commands(*this);
    add_quota_commands(*this);
    add_key_commands(*this);
  }

  int run(int argc, char** argv) {
    // mount.fuse3 runs `lhrsfs SOURCE MOUNTPOINT -o OPTIONS`.
    std::vector<char*> words(argv, argv + argc);
    std::string command = "mount";
    as_helper_ =
        argc == 5 && std::string_view(argv[3]) == "-o" &&
        program()
            .get_subcommands([&](const CLI::App* known) { return known->check_name(argv[1]); })
            .empty();
    if (as_helper_) words.insert(words.begin() + 1, command.data());
    if (const auto code =
            parse_command_line(program(), static_cast<int>(words.size()), words.data()))
      return *code;
    // Scripts read the output, so only a mount logs.
    spdlog::set_level(spdlog::level::off);
    const Status done =
        mount_options_.remount ? remount(resolve(up_.mount_point), mount_options_) : run_chosen();
    return done ? 0 : report_failure("lhrsfs", done.error());
  }

 private:
  void add_lifecycle() {
    CLI::App& start = add("up", "Make or reopen a volume on this machine, start it and mount it",
                          "~/mnt --dir ~/volume --parity 2", [this] { return up(up_); });
    start.add_option("MOUNTPOINT", up_.mount_point, "An existing folder")
        ->type_name("")
        ->required();
    start
        .add_option("--dir", up_.dir,
                    "The volume's folder (one for each mount point, under the XDG data home)")
        ->type_name("DIR");
    start.add_option("--nodes", up_.nodes, "How many nodes; more can be added later (6)")
        ->type_name("N")
        ->check(CLI::Range(1U, kMostLocalNodes).description(""));
    add_settings(start, up_.settings);
    add_for_volume("down", "Unmount and stop what up started; the data stays", "~/mnt", down);
    CLI::App& attach = add_for_volume("mount", "Mount a running volume once more; umount ends it",
                                      "~/volume ~/other -o noatime", [this](Volume volume) {
                                        const Path point = resolve(up_.mount_point);
                                        // mount -a cannot tell, since the mount table spells the
                                        // source in another way.
                                        if (as_helper_ && is_mounted(volume, point))
                                          return Status(Ok{});
                                        volume.tls = mount_options_.tls.value_or(volume.tls);
                                        return mount(volume, point, mount_options_, foreground_);
                                      });
    attach.add_option("MOUNTPOINT", up_.mount_point, "An existing folder")
        ->type_name("")
        ->required();
    attach
        .add_option_function<std::vector<std::string>>(
            "-o",
            [this](const std::vector<std::string>& lists) {
              auto parsed = MountOptions::parse(fmt::format("{}", fmt::join(lists, ",")));
              if (!parsed) throw CLI::ValidationError("-o", parsed.error().message);
              mount_options_ = std::move(*parsed);
              if (!mount_options_.secret_file.empty()) secret_file = mount_options_.secret_file;
            },
            "ro, noatime, relatime, strictatime, suid, dev, noexec, sync, allow_other, "
            "io_timeout=TIME, hedge=adaptive|always|off, secret_file=FILE, tls=auto|always|off, "
            "http=HOST:PORT, writeback, subdir=PATH, snapshot=NAME, wait=TIME|forever, remount")
        ->type_name("OPTIONS")
        ->allow_extra_args(false);
    attach.add_flag("-f,--foreground", foreground_, "Stay in the foreground, and log there");
  }

  void add_inspection() {
    add_for_volume("status", "Show health, nodes, groups, space and work under way", "~/mnt --json",
                   [this](const Volume& volume) { return show_status(volume, json); })
        .add_flag("--json", json, "Print JSON");
    CLI::App& waiting = add_for_volume(
        "wait", "Wait until no split, repair, compaction or deletion is running or due",
        "~/mnt --timeout 5m",
        [this](const Volume& volume) { return wait_until_idle(volume, timeout_, healthy_); });
    waiting.add_flag("--healthy", healthy_, "Wait only until its health is ok, however busy it is");
    add_duration(
        waiting, "--timeout", [this](Duration value) { timeout_ = value; },
        "Exit with 1 after this time");
    add("locate",
        "Show the records of a file, their buckets and nodes; * marks a bucket that is not "
        "complete",
        "~/mnt/notes.txt", [this] { return locate(path_); })
        .add_option("PATH", path_, "A file on a mount")
        ->type_name("")
        ->required();
    add_plan_options(add("plan", "Work out reliability, space and read time of a planned cluster",
                         "--data 50T --nodes 24 --group-size 8 --target-mttf 1e6",
                         [this] { return show_plan(plan_); }),
                     plan_);
  }

  void add_maintenance() {
    add_for_volume("scrub", "Verify checksums and parity, and repair", "~/mnt",
                   [this](const Volume& volume) { return scrub(volume, json); })
        .add_flag("--json", json, "Print JSON");
    CLI::App& checking = add_for_volume(
        "fsck", "Verify the namespace against itself and the blocks", "~/mnt --repair",
        [this](const Volume& volume) { return check(volume, fsck_); });
    checking.add_flag("--repair", fsck_.repair, "Mend the faults");
    checking.add_flag("--accept-loss", fsck_.accept_loss,
                      "Give up, for good, what cannot be read or decoded now; then repair");
    add_settings(
        add_for_volume("tune", "Change settings while mounted; wait returns once they hold",
                       "~/mnt --parity 2",
                       [this](const Volume& volume) { return tune(volume, up_.settings); }),
        up_.settings);
    add_for_volume("upgrade",
                   "Switch on what older mounts cannot read, and refuse them from then on", "~/mnt",
                   upgrade);
    add_for_volume("rotate-secret", "Give a volume that up started a new secret, while it serves",
                   "~/mnt", rotate_secret);
    add_for_volume("drain", "Move everything off a node, dead or alive, and remove it", "~/mnt 3",
                   [this](const Volume& volume) { return drain(volume, node_); })
        .add_option("NODE_ID", node_, "As status shows it")
        ->type_name("")
        ->required();
  }

  void add_records() {
    add_group("record", "Use the volume as a store of keys and values", "put ~/mnt colour blue");
    const auto keyed = [this](CLI::App& command) -> CLI::App& {
      command.add_option("KEY", key_, "Up to 1024 bytes")->type_name("")->required();
      return command;
    };
    keyed(add_for_volume("record put", "Store a value under a key", "~/mnt colour blue",
                         [this](const Volume& volume) { return put_record(volume, key_, value_); }))
        .add_option_function<std::string>(
            "VALUE", [this](const std::string& value) { value_ = value; },
            "Up to 1 MiB (standard input)")
        ->type_name("");
    keyed(add_for_volume("record get", "Print a value, exactly", "~/mnt colour",
                         [this](const Volume& volume) { return get_record(volume, key_); }));
    keyed(add_for_volume("record delete", "Delete a record", "~/mnt colour",
                         [this](const Volume& volume) { return delete_record(volume, key_); }));
    CLI::App& scan = add_for_volume(
        "record scan", "Print each record's key, a tab and its value, in no order",
        "~/mnt --prefix col --contains blue",
        [this](const Volume& volume) { return scan_records(volume, filter_, keys_only_); });
    scan.add_option("--prefix", filter_.key_prefix, "Only keys that start with this")
        ->type_name("TEXT");
    scan.add_option("--contains", filter_.value_contains, "Only values that hold this")
        ->type_name("TEXT");
    scan.add_flag("--keys", keys_only_, "Print no values");
  }

  std::string path_;
  uint32_t node_ = 0;
  std::string key_;
  std::optional<std::string> value_;
  RecordStore::Filter filter_;
  bool keys_only_ = false;
  UpOptions up_;
  MountOptions mount_options_;
  FsckOptions fsck_;
  PlanOptions plan_;
  std::optional<Duration> timeout_;

  bool foreground_ = false;
  bool healthy_ = false;
  bool as_helper_ = false;
};

}  // namespace
}  // namespace lhrs

int main(int argc, char** argv) try {
  return lhrs::CommandLine().run(argc, argv);
} catch (const std::exception& error) {
  return lhrs::report_failure("lhrsfs", lhrs::invalid(error.what()));
}
