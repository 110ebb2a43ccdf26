// The server's messages name flags and settings, for the command line and programs. The page has other controls.

const REWORDINGS = [
  [
    /the id .* holds other content; pass --replace .*/s,
    "another video has this name; to overwrite it, import with “Replace videos of the same name”",
  ],
  [/--photos \(photos=true\) takes them/, "To add them, import again with “Also take the photos in folders”"],
  [/; give one of the sources an `id`/, "; rename one of them"],
  [/; try again, with --rehash \(rehash=true\)/, "; try again"],
  [/; index it again from where it is now/, "; add it again"],
  [/, or --exclude it/, ", or move it out of the folder"],
  [/; index the videos again with --metadata, which stores dates as ISO/, "; dates compare only as in 2024-01-31"],
  [/; use (--profile \S+)\. A server on Ray.*/s, "; whoever runs the server can start it with $1"],
  [/; use those, or run `covrage reindex .*/s, "; re-index it to use it here"],
  [/: `covrage reindex --profile cpu`/, ""],
  [/\brun (`covrage )/, "ask whoever runs the server to run $1"],
  [/ \((limits|api)\.\w+\)/g, ""],
];

export const inPageWords = (message) =>
  REWORDINGS.reduce((words, [pattern, replacement]) => words.replace(pattern, replacement), message);
