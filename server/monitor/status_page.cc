#include "server/monitor/status_page.h"

#include "common/addressing/linear_hashing.h"
#include "common/base/units.h"
#include "common/command/words.h"
#include "server/monitor/html.h"
#include "server/monitor/page_style.h"

namespace lhrs {
namespace {

constexpr size_t kMostRows = 48;
// With more, the map leaves out the nodes' numbers.
constexpr uint32_t kMostLabelledBuckets = 256;

std::string rate_in_words(uint64_t bytes) { return format_size(bytes) + "/s"; }

const char* class_of(GroupPicture::State state) {
  constexpr std::array kNames{"sound", "unused", "moving", "building", "down"};
  return kNames.at(raw(state));
}

void add_figures(Html& html, const pb::VolumeStatus& status) {
  const auto sum = [](const auto& list, auto field) {
    uint64_t total = 0;
    for (const auto& item : list) total += (item.*field)();
    return total;
  };
  const auto tile = [&](std::string_view name, const std::string& value) {
    html.add("<div><dt>{}</dt><dd>{}</dd></div>", name, value);
  };
  html.add("<dl>");
  tile("Nodes up",
       fmt::format("{}/{}", sum(status.nodes(), &pb::NodeStatus::up), status.nodes_size()));
  tile("Data", format_size(sum(status.files(), &pb::FileStatus::data_bytes)));
  tile("Parity", format_size(sum(status.files(), &pb::FileStatus::parity_bytes)));
  tile("Free", format_size(status.free_bytes()));
  if (status.snapshots() > 0)
    tile("In " + counted(status.snapshots(), "snapshot"), format_size(status.snapshot_bytes()));
  if (status.trash_bytes() > 0) tile("Trash", format_size(status.trash_bytes()));
  tile("Reading", rate_in_words(sum(status.nodes(), &pb::NodeStatus::read_rate)));
  tile("Writing", rate_in_words(sum(status.nodes(), &pb::NodeStatus::write_rate)));
  html.add("</dl>\n");
}

void add_work(Html& html, const pb::VolumeStatus& status) {
  if (status.work().empty() && status.blocked().empty()) return;
  html.add("<section><h2>Work</h2><ul>");
  for (const std::string& line : status.blocked())
    html.add("<li><strong>Waiting:</strong> {}</li>", line);
  for (const std::string& line : status.work()) html.add("<li>Under way: {}</li>", line);
  if (const pb::Rebuild& rebuild = status.rebuild(); rebuild.total_bytes() > 0) {
    html.add(R"(<li><progress value="{}" max="{}"></progress> {}</li>)", rebuild.done_bytes(),
             rebuild.total_bytes(), progress_in_words(rebuild));
  }
  html.add("</ul></section>\n");
}

void add_group(Html& html, const GroupPicture& group, uint32_t pointer, bool dense) {
  const uint32_t first = group.id.number * group.id.size;
  html.add(R"(<span title="group {}">)", group.id.number);
  for (uint32_t position = 0; position < group.seats.size(); ++position) {
    const auto [node, state] = group.seats[position];
    const bool is_data = position < group.id.size;
    const bool is_next = is_data && first + position == pointer;
    const char* tag = is_data ? "i" : "b";
    if (dense && state == GroupPicture::State::kInSync && !is_next) {
      html.add("<{0}></{0}>", tag);
      continue;
    }
    html.add(R"(<{0} class="{1}{2}" title="{3} {4}, node {5}: {1}">{6}</{0}>)", tag,
             class_of(state), is_next ? " next" : "", is_data ? "bucket" : "parity",
             is_data ? first + position : position - group.id.size + 1, node,
             dense ? "" : std::to_string(node));
  }
  html.add("</span>");
}

void add_map(Html& html, const pb::VolumeStatus& status, const std::vector<GroupPicture>& groups) {
  html.add(
      R"(<section><h2>Groups <small>a number is the bucket's node</small></h2><div class="legend">)"
      R"(<span><i></i>data</span><span><b></b>parity</span><span><i class="next"></i>split pointer</span>)"
      R"(<span><i class="down"></i>down</span><span><i class="building"></i>being rebuilt</span>)"
      R"(<span><i class="moving"></i>moving</span><span><i class="unused"></i>not in use yet</span></div>)");
  for (int number = 0; number < status.files_size(); ++number) {
    const auto id = static_cast<FileId>(number);
    const pb::FileStatus& file = status.files(number);
    const uint32_t pointer = raw(FileImage(1, file.data_buckets()).split_pointer());
    const bool dense = file.data_buckets() > kMostLabelledBuckets;
    html.add("<h3>{} <small>{} data and {} parity buckets, {}; bucket {} splits next</small></h3>",
             name_of(id), file.data_buckets(), file.parity_buckets(),
             counted(file.records(), "record"), pointer);
    html.add(R"(<div class="map{}">)", dense ? " dense" : "");
    for (const GroupPicture& group : groups) {
      if (group.id.file == id) add_group(html, group, pointer, dense);
    }
    html.add("</div>\n");
  }
  html.add("</section>\n");
}

void add_nodes(Html& html, const pb::VolumeStatus& status) {
  html.add(
      "<section><h2>Nodes</"
      "h2><table><tr><th>Node<th>State<th>Domain<th>Address<th>Data<th>Parity<th>Stored<th>Free<th>"
      "Reading<th>Writing\n");
  const auto shown = nodes_to_show(status, kMostRows);
  for (const pb::NodeStatus* node : shown) {
    html.add(R"(<tr><td>{0}<td class="{1}">{1}<td>{2}<td>{3})", node->info().id(), state_of(*node),
             node->info().domain(), node->info().address());
    html.add("<td>{}<td>{}<td>{}<td>{}<td>{}<td>{}\n", node->data_buckets(), node->parity_buckets(),
             format_size(node->used_bytes()), node->up() ? format_size(node->free_bytes()) : "",
             rate_in_words(node->read_rate()), rate_in_words(node->write_rate()));
  }
  html.add("</table>");
  if (const size_t more = status.nodes_size() - shown.size(); more > 0)
    html.add("<small>and {} more; lhrsfs status --json lists all</small>", more);
  html.add("</section>\n");
}

}  // namespace

Document status_page(const Result<pb::VolumeStatus>& status,
                     const std::vector<GroupPicture>& groups, bool live) {
  const char* health = status ? health_of(*status) : "unknown";
  Html head;
  head.add(R"(<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>lhrsfs: {}</title>)"
           R"(<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">)",
           health);
  if (live) head.add(R"(<meta http-equiv="refresh" content="3">)");

  Html html;
  html.add(
      R"(<nav>lhrsfs {}<span><a href="{}">{}</a> · <a href="metrics">Metrics</a></span></nav>)",
      LHRS_VERSION, live ? "?paused" : ".", live ? "Pause" : "Resume");
  if (status) {
    html.add(R"(<header class="{0}"><h1>The volume is {0}.</h1><p>{1}</p></header>)", health,
             tolerance_in_words(*status));
    add_figures(html, *status);
    add_work(html, *status);
    add_map(html, *status, groups);
    add_nodes(html, *status);
  } else {
    html.add(
        R"(<header class="unknown"><h1>No status here.</h1><p>The reason: {}. lhrsfs status names the page of the coordinator that leads.</p></header>)",
        status.error().message);
  }
  return {"text/html; charset=utf-8",
          head.take() + "<style>" + std::string(kPageStyle) + "</style>" + html.take()};
}

}  // namespace lhrs
