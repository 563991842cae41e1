// The rates of the codes, and the messages of the schemes in the simulator, for docs/codes.md.
#include <benchmark/benchmark.h>
#include <spdlog/spdlog.h>

#include "common/addressing/lhs/segment_scheme.h"
#include "common/command/program.h"
#include "tests/sim/cluster.h"
#include "tests/sim/traffic_meter.h"

namespace lhrs::bench {
namespace {

constexpr uint32_t kGroup = 4;
constexpr uint32_t kBlock = 256 * kKiB;
constexpr uint32_t kChange = 4 * kKiB;

// As the members hold four blocks; under lhs, one.
struct Coded {
  explicit Coded(const pb::Settings& settings)
      : scheme(std::move(*make_scheme(settings, {FileId::kBlocks, 0, kGroup}))),
        segments(dynamic_cast<const SegmentScheme*>(scheme.get())),
        parity(settings.parity()) {
    std::mt19937 chance(1);
    while (blocks.size() < (segments == nullptr ? kGroup : 1))
      std::ranges::generate(blocks.emplace_back(Bytes::zeros(kBlock)).span(), std::ref(chance));
    for (const Bytes& share : encode())
      shares.push_back({static_cast<uint32_t>(shares.size()), share});
  }

  Parts encode() const {
    if (segments != nullptr) return segments->segments(blocks.front(), kGroup + parity);
    Parts all;
    for (uint32_t position = 0; position < kGroup + parity; ++position)
      all.push_back(scheme->code().encode(position, blocks, kBlock));
    return all;
  }

  std::unique_ptr<Scheme> scheme;
  const SegmentScheme* segments;
  uint32_t parity;
  Parts blocks;
  std::vector<Share> shares;
};

void encode(benchmark::State& state, const pb::Settings& settings) {
  const Coded coded(settings);
  while (state.KeepRunning()) benchmark::DoNotOptimize(coded.encode());
  state.SetBytesProcessed(state.iterations() * total_size(coded.blocks));
}

// Of all parity; under lhs, of all segments.
void update(benchmark::State& state, const pb::Settings& settings) {
  const Coded coded(settings);
  const Bytes delta = coded.blocks.front().slice(0, kChange);
  for (uint32_t turn = 0; state.KeepRunning(); ++turn) {
    for (const auto& [position, share] :
         std::span(coded.shares).subspan(coded.segments == nullptr ? kGroup : 0))
      coded.scheme->update(Position{position}, turn % kGroup, turn * kChange % kBlock, delta.span(),
                           share.span());
  }
  state.SetBytesProcessed(state.iterations() * kChange);
}

// With as many of the first members lost as there is parity.
void decode(benchmark::State& state, const pb::Settings& settings) {
  const Coded coded(settings);
  const std::vector survivors(coded.shares.begin() + coded.parity, coded.shares.end());
  while (state.KeepRunning()) {
    if (coded.segments != nullptr) {
      benchmark::DoNotOptimize(coded.segments->decode(survivors, kBlock));
    } else {
      benchmark::DoNotOptimize(coded.scheme->code().decode(survivors, kBlock));
    }
  }
  state.SetBytesProcessed(state.iterations() * total_size(coded.blocks));
}

void scatter(benchmark::State& state, BitScatter::Kernel kernel) {
  const BitScatter bits(kGroup, kernel);
  const Bytes block = Coded(default_settings()).blocks.front();
  while (state.KeepRunning()) benchmark::DoNotOptimize(bits.scatter(block));
  state.SetBytesProcessed(state.iterations() * kBlock);
}

// Four buckets of 16 MiB take changes of 4 KiB, one after another, and then split.
void messages(benchmark::State& state, const pb::Settings& settings) {
  constexpr uint64_t kBlocks = 256;
  World world(1);
  sim::Cluster cluster(world, settings, 6);
  sim::User user(world, "user");
  const auto change = [&](uint64_t number, uint32_t length) {
    pb::Write request;
    pb::Change& update = *request.add_changes();
    update.set_kind(pb::Change::UPDATE);
    *update.mutable_key() = to_message(Key{number, std::to_string(number)});
    const Bytes bytes =
        Bytes::copy_of(std::string(length, static_cast<char>(1 + world.below(255))));
    require(
        static_cast<bool>(user.run(user.client.write(FileId::kBlocks, number, request, {bytes}))));
  };
  const auto count = [&](const std::string& name, double operations, const auto& work) {
    const sim::TrafficMeter meter(world);
    work();
    require(static_cast<bool>(cluster.await_health(true)));
    state.counters[name + "_messages"] = meter.messages / operations;
    state.counters[name + "_KiB"] = meter.bytes / operations / kKiB;
  };
  require(static_cast<bool>(user.run(user.connect())));
  for (uint64_t number = 0; number < kBlocks; ++number) change(number, kBlock);
  require(static_cast<bool>(cluster.await_health(true)));
  while (state.KeepRunning()) {
    count("write", kBlocks, [&] {
      for (uint64_t number = 0; number < kBlocks; ++number) change(number, kChange);
    });
    count("split", kGroup, [&] {
      pb::Settings changes;
      changes.set_bucket_size(15 * kMiB);
      require(static_cast<bool>(cluster.tune(changes)));
    });
  }
}

void add_choice(const std::string& scheme, const std::string& code, uint32_t parity) {
  pb::Settings changes;
  changes.set_scheme(scheme);
  changes.set_code(code);
  changes.set_parity(parity);
  const pb::Settings settings = *with_changes(default_settings(), changes);
  const std::string name = fmt::format("/{}/{}/{}", scheme, code, parity);
  benchmark::RegisterBenchmark(("messages" + name).c_str(), messages, settings)->Iterations(1);
  // Its parity is that of rs8 with parity 1.
  if (scheme == "lhg") return;
  benchmark::RegisterBenchmark(("encode" + name).c_str(), encode, settings);
  benchmark::RegisterBenchmark(("update" + name).c_str(), update, settings);
  benchmark::RegisterBenchmark(("decode" + name).c_str(), decode, settings);
}

}  // namespace
}  // namespace lhrs::bench

int main(int argc, char** argv) {
  using namespace lhrs;
  spdlog::set_level(spdlog::level::off);
  for (const char* code : {"rs8", "rs16", "evenodd", "convolutional"})
    bench::add_choice("lhrs", code, 2);
  bench::add_choice("lhs", "bcode", 2);
  for (const char* scheme : {"lhrs", "lhg", "lhs"}) bench::add_choice(scheme, "rs8", 1);
  benchmark::RegisterBenchmark("scatter/best", bench::scatter, BitScatter::best_kernel());
  benchmark::RegisterBenchmark("scatter/portable", bench::scatter, BitScatter::Kernel::kPortable);
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
