#include "tests/sim/trial.h"

#include <fmt/format.h>
#include <gtest/gtest.h>

#include <csignal>

#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs::sim {
namespace {

constexpr uint64_t kSeedsByDefault = 400;

uint64_t setting(const char* name, uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text == nullptr ? otherwise : std::strtoull(text, nullptr, 10);
}

std::string& crash_note() {
  static std::string note;
  return note;
}

void expect_pass(uint64_t seed, const Variant& variant = {}) {
  crash_note() = fmt::format("seed {} has crashed\n", seed);
  const Result<uint64_t> outcome = run_trial(seed, variant);
  EXPECT_TRUE(outcome) << "seed " << seed << ": " << outcome.error().message << " (code "
                       << static_cast<int>(outcome.error().code) << ", errno "
                       << outcome.error().posix << ")";
}

// LHRS_FIRST_SEED and LHRS_SEEDS choose other seeds. False if they were too few to reach every
// path.
bool run_seeds(const Variant& variant, uint64_t by_default) {
  std::signal(SIGABRT, [](int) {
    std::ignore = write(STDERR_FILENO, crash_note().data(), crash_note().size());
  });
  const uint64_t first = setting("LHRS_FIRST_SEED", 1);
  const uint64_t count = setting("LHRS_SEEDS", by_default);
  for (uint64_t seed = first; seed < first + count; ++seed) expect_pass(seed, variant);
  return count >= by_default;
}

TEST(Simulator, EverySeedRecovers) {
  if (!run_seeds({}, kSeedsByDefault)) return;
  for (const char* path : {"bucket rebuilt on a spare",
                           "cache miss fetched",
                           "snapshot taken",
                           "cut called off",
                           "era given up",
                           "old version kept",
                           "old version read",
                           "old version erased",
                           "queue collected for a snapshot",
                           "restore finished",
                           "restore undone",
                           "record reverted",
                           "write refused at a barrier",
                           "name kept in the trash",
                           "trash purged",
                           "delegations recalled",
                           "holder deposed",
                           "lookup answered by a delegation",
                           "delegated directory listed",
                           "append buffered",
                           "write answered by vouchers",
                           "write answered by its proposals",
                           "proposal came too late",
                           "proposal carried out",
                           "head written",
                           "head changed",
                           "small orphan deleted",
                           "orphans deleted together",
                           "shard added",
                           "shard listed",
                           "shard removed",
                           "absence in a sealed shard made durable",
                           "directory emptied by the queue",
                           "directory listed ahead",
                           "files fetched ahead",
                           "lookup answered by a read lease",
                           "write waited for a read lease",
                           "delegation taken ahead of a removal",
                           "attributes wait for the first writes",
                           "lock changed in memory",
                           "kept locks asked for",
                           "kept locks handed back",
                           "operation queued",
                           "operations shared a write",
                           "close did not wait for its block",
                           "record rewritten in a free slot",
                           "payload made again from its slots",
                           "log ended before a torn slot",
                           "ranks closed for deletions",
                           "read gave way to users",
                           "slow member left out",
                           "share kept for another learner",
                           "log kept short for a crowded journal",
                           "writers held for a follower's disk",
                           "pages made again from their patches",
                           "record patched while it was destaged",
                           "checksum failed",
                           "checkpoint finished after a crash",
                           "coordinator deposed",
                           "dead cell taken out of its stripe",
                           "record moved out of a sparse stripe",
                           "compaction of a stripe postponed",
                           "staged record refused",
                           "stripe staged",
                           "stripe was staged ahead",
                           "batch sent while later ones are staged",
                           "stripe was staged ahead in vain",
                           "stripe parted",
                           "stripe unstaged",
                           "stripe waits for its group",
                           "group founded in place",
                           "slot shared with a clone",
                           "share of a clone copied",
                           "share of a clone encoded",
                           "shared slot copied on write",
                           "record taken from a clone",
                           "offer of a clone declined",
                           "cloning failed",
                           "record sorted into a stripe",
                           "record changed while it was sorted",
                           "sparse ranks sorted",
                           "rank cloned without a record of the sender",
                           "new record waits for a step",
                           "generation taken from another column",
                           "learner compared only what had changed",
                           "stripe written without staging",
                           "synced without writing the inode",
                           "unpublished stripe given up",
                           "void stripe dropped",
                           "record torn in its new slot",
                           "coordinator rebuilt its state",
                           "daemon stopped at a failed sync",
                           "damage repaired",
                           "damaged record decoded",
                           "dead mount cleaned up",
                           "dead mount's lock freed",
                           "destage without room",
                           "intent finished by another",
                           "intent undone",
                           "learner finished",
                           "member returned",
                           "mount started over",
                           "old leader's lease waited out",
                           "parity bucket added",
                           "power cut everywhere",
                           "reads allowed below quorum",
                           "replaced member dropped",
                           "request of another epoch refused",
                           "request relayed",
                           "retry answered from its receipt",
                           "revoked client refused",
                           "rolled forward",
                           "share caught up from the log",
                           "split copied a record again",
                           "split started again",
                           "split finished from its preparation",
                           "prepared split given up",
                           "compaction waits for a split",
                           "stand-in decoded",
                           "transaction aborted",
                           "unreachable member left out",
                           "view change failed",
                           "write refused for lack of space",
                           "merge",
                           "hedged read answered",
                           "bucket regrouped",
                           "seat moved",
                           "move called off",
                           "node drained",
                           "node handed over",
                           "parity bucket dropped",
                           "group dissolved",
                           "step adopted from its bucket",
                           "member awaited",
                           "member abandoned",
                           "dropped writes listed",
                           "column went on after a crash of all",
                           "member had missed nothing",
                           "notice of a change given",
                           "group revived",
                           "disk hangs",
                           "loss accepted",
                           "stalled append refused",
                           "append overtaken",
                           "rebuild does not fit",
                           "abandoned write fenced",
                           "append repeated after a truncation",
                           "write repeated after a truncation",
                           "truncation reaped",
                           "orphan deleted",
                           "ranks compacted",
                           "record given up",
                           "undecodable record removed",
                           "abandoned copies discarded",
                           "request forwarded",
                           "deposed coordinator refused",
                           "image of a closed bucket corrected"}) {
    EXPECT_TRUE(path_counts().contains(path)) << "no seed reaches: " << path;
  }
}

struct Choice {
  Variant variant;
  uint64_t seeds;
  std::vector<const char*> paths;
};

std::ostream& operator<<(std::ostream& out, const Choice& choice) {
  return out << choice.seeds << " seeds";
}

class Variants : public testing::TestWithParam<Choice> {};

TEST_P(Variants, AllSeedsRecover) {
  if (!run_seeds(GetParam().variant, GetParam().seeds)) return;
  for (const char* path : GetParam().paths)
    EXPECT_TRUE(path_counts().contains(path)) << "no seed reaches: " << path;
}

std::vector<Choice> choices() {
  const std::vector of_codes{"stripe staged", "stand-in decoded", "share caught up from the log",
                             "hedged read answered"};
  const std::vector of_segments{
      "segments decoded", "segments staged in vain", "record fetched", "split", "merge",
      "bucket regrouped"};
  return {
      {{"lhrs", "rs16"}, 60, of_codes},
      {{"lhrs", "evenodd"}, 60, of_codes},
      {{"lhrs", "convolutional"}, 60, of_codes},
      {{"lhs", "rs8"}, 100, of_segments},
      {{"lhs", "bcode"}, 100, of_segments},
      {{"lhs", "rs16"}, 20, {"segments decoded"}},
      {{"lhs", "evenodd"}, 20, {"segments decoded"}},
      {{"lhs", "convolutional"}, 20, {"segments decoded"}},
      {{"lhg", "rs16"}, 20, {"parity record changed"}},
      {{"lhg", "evenodd"}, 20, {"parity record changed"}},
      {{"lhg", "convolutional"}, 20, {"parity record changed"}},
      {{"lhg", "rs8"},
       300,
       {"record recovered from its group", "member undone to the version of its parity",
        "parity left behind", "parity bucket made anew", "parity record encoded afresh",
        "parity file caught up", "rank released", "split", "seat moved", "hedged read answered"}}};
}

INSTANTIATE_TEST_SUITE_P(Simulator, Variants, testing::ValuesIn(choices()), [](const auto& choice) {
  return choice.param.variant.scheme + "_" + choice.param.variant.code;
});

TEST(Simulator, RunsEveryPairThatAVolumeCanHave) {
  std::set<std::pair<std::string, std::string>> run{{Variant().scheme, Variant().code}};
  for (const Choice& choice : choices()) run.emplace(choice.variant.scheme, choice.variant.code);
  for (const char* scheme : {"lhrs", "lhg", "lhs"}) {
    for (const char* code : {"rs8", "rs16", "evenodd", "convolutional", "bcode"}) {
      pb::Settings changes;
      changes.set_scheme(scheme);
      changes.set_code(code);
      EXPECT_EQ(run.contains({scheme, code}),
                static_cast<bool>(with_changes(default_settings(), changes)))
          << scheme << " with " << code;
    }
  }
}

TEST(Simulator, ASeedReplaysExactly) {
  for (const uint64_t seed : {1, 2}) {
    EXPECT_EQ(*run_trial(seed), *run_trial(seed));
    EXPECT_NE(*run_trial(seed), *run_trial(seed + 2));
  }
}

}  // namespace
}  // namespace lhrs::sim
