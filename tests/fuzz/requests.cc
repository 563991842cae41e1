// Requests from a peer that holds the secret, to a simulated cluster that is new for each input.
// They may destroy its data, but must not crash a daemon.
#include "common/client/stripe_writer.h"
#include "tests/fuzz/targets.h"
#include "tests/sim/cluster.h"
#include "tests/sim/numbered_records.h"

namespace lhrs::fuzz {
namespace {

constexpr uint32_t kNodes = 3;
constexpr size_t kMostRequests = 8;

struct Bench {
  static pb::Settings settings() {
    pb::Settings settings = sim::tiny_settings(2, 1);
    settings.set_bucket_size(uint64_t{8} * sim::kBlockSize);
    return settings;
  }

  Bench() {
    require(user.run(user.connect()) && user.run(sim::put_numbers(user.client, 0, 3, 1, 100)));
    user.client.set_io_timeout(100ms);
  }

  void idle(Duration duration) {
    world.run_until([] { return false; }, duration);
  }

  World world{1};
  sim::Cluster cluster{world, settings(), kNodes};
  sim::User user{world, "user"};
};

// For each request: the machine, the number of parts, and each part after its length.
std::string encode_request(uint32_t machine, const Parts& frame) {
  std::string bytes{static_cast<char>(machine), static_cast<char>(frame.size() - 1)};
  for (const Bytes& part : frame) {
    append_number(bytes, part.size(), 2);
    bytes += part.text();
  }
  return bytes;
}

// Such a volume is well formed, and only slow.
bool is_huge(const pb::Volume& volume) {
  return std::ranges::any_of(volume.files(),
                             [](const pb::FileState& file) { return file.buckets() > kKiB; });
}

Task<> send_request(Client& client, std::string address, pb::Request request, Parts parts,
                    bool& served) {
  const auto response =
      co_await client.caller().call(std::move(address), std::move(request), std::move(parts));
  served |= static_cast<bool>(response);
}

bool run_requests(std::string_view input) {
  bool served = false;
  std::optional<Bench> bench;
  for (size_t sent = 0; sent < kMostRequests && !input.empty(); ++sent) {
    const uint32_t machine = take_number(input) % (kNodes + 1);
    Parts parts(1 + take_number(input) % 16);
    for (Bytes& part : parts) {
      const size_t size = take_number(input, 2);
      part = Bytes::copy_of(input.substr(0, size));
      input.remove_prefix(part.size());
    }
    pb::Request request;
    if (!parse(parts.front().text(), request) || is_huge(request.join().volume())) break;
    const pb::Access& access = request.access();
    if (std::max(access.shape().buckets(), access.reshape().next().buckets()) > kKiB) break;
    parts.erase(parts.begin());
    Bench& running = bench ? *bench : bench.emplace();
    running.user.spawn(send_request(running.user.client, sim::Cluster::host(machine) + ":1",
                                    std::move(request), std::move(parts), served));
    running.idle(8ms);
  }
  if (!bench) return false;
  // What the requests have left must be safe to build on.
  std::ignore = bench->user.run(sim::put_numbers(bench->user.client, 1, 5, 4, 40), 300ms);
  bench->idle(300ms);
  return served;
}

Task<Status> write_stripe(Client& client) {
  StripeWriter::Job job{FileId::kBlocks};
  for (const uint64_t hash : {0, 1})
    job.records.push_back(
        {{hash, std::to_string(hash)}, Bytes::copy_of(std::string(sim::kBlockSize, 's'))});
  Effects effects;
  co_return co_await StripeWriter(client).write(std::move(job), effects);
}

// The first of each kind that a cluster sends in a busy life, and what each machine gets in a row.
Corpus requests_corpus() {
  Bench bench;
  std::map<std::tuple<int, int, int>, std::string> kinds;
  std::map<uint32_t, std::string> in_a_row;
  Corpus corpus;
  bench.world.on_frame = [&](const std::string& /*from*/, const std::string& to,
                             const Parts& frame) {
    pb::Request request;
    if (!to.starts_with('m') || !parse(frame.front().text(), request) ||
        request.body_case() == pb::Request::BODY_NOT_SET)
      return;
    const uint32_t machine = std::stoul(to.substr(1));
    if (request.node() != machine || frame.size() > 16) return;
    const std::string encoded = encode_request(machine, frame);
    kinds.try_emplace(
        {request.body_case(), request.access().operation_case(), request.member().operation_case()},
        encoded);
    if (request.member().has_seal()) in_a_row[machine].clear();
    in_a_row[machine] += encoded;
    if (request.member().has_start() && corpus.size() < 6) corpus.push_back(in_a_row[machine]);
  };
  sim::User& user = bench.user;
  user.client.set_io_timeout(std::nullopt);
  require(user.run(write_stripe(user.client)) && user.run(sim::get_numbers(user.client, 0, 3, 1)));
  require(user.run(sim::put_numbers(user.client, 0, 3, 1, 70)) &&
          user.run(user.client.scan(FileId::kBlocks, {}, [](Found&) { return true; })));
  bench.cluster.kill(1);
  require(static_cast<bool>(user.run(sim::put_numbers(user.client, 0, 8, 1, 30))));
  bench.cluster.start(1);
  require(user.run(sim::put_numbers(user.client, 0, 40, 1, 200)) &&
          bench.cluster.await_health(true) && bench.cluster.scrub());
  pb::Settings changes;
  changes.set_group_size(1);
  require(static_cast<bool>(bench.cluster.tune(changes)));
  std::ignore = bench.cluster.drain(2);
  bench.world.on_frame = nullptr;
  for (auto& [kind, input] : kinds) corpus.push_back(std::move(input));
  return corpus;
}

}  // namespace

Target requests_target() { return {run_requests, requests_corpus}; }

}  // namespace lhrs::fuzz
